# Writes zone_counts.json: simulated counts on zones, and TMB's fits of them with zone_counts.cpp.
# Run from this folder: Rscript zone_counts.R
suppressMessages({library(TMB); library(Matrix); library(jsonlite)})
here <- getwd()
invisible(file.copy("zone_counts.cpp", tempdir()))
setwd(tempdir())
invisible(compile("zone_counts.cpp", "-O1"))
dyn.load(dynlib("zone_counts"))

set.seed(11)
n <- 300
apart <- as.matrix(dist(matrix(runif(2 * n), n))) + diag(Inf, n)
links <- 1 * (apart < 0.085)
links[7, ] <- links[, 7] <- 0
w <- links / pmax(rowSums(links), 1)
spread <- function(rho, values) drop(solve(diag(n) - rho * w, values))
zones <- data.frame(id = paste0("r", sample(n)), a = round(rnorm(n), 3), b = round(rnorm(n), 3))
zones$size <- round(exp(rnorm(n, 0, 0.4)), 3)
typical <- zones$size * exp(spread(0.4, 0.5 * zones$a - 0.3 * zones$b) + spread(0.6, rnorm(n, 0, 0.5)))

describe <- function(level, alpha) {
  y <- rpois(n, level * typical * if (alpha > 0) rgamma(n, 1 / alpha, 1 / alpha) else 1)
  y[c(3, 50, 200)] <- NA
  data <- list(y = y, offset = log(level * zones$size), X = model.matrix(~ a + b, zones), W = as(w, "TsparseMatrix"),
               eigenvalues = Re(eigen(w, only.values = TRUE)$values), sweeps = 80, negbin = 1 * (alpha > 0))
  start <- list(beta = c(0, 0.5, -0.3), rho = 0.4, sig2 = 0.25, lambda = 0.6, alpha = 0.1, u = numeric(n))
  held <- if (alpha > 0) list() else list(alpha = factor(NA))
  model <- MakeADFun(data, start, held, random = "u", DLL = "zone_counts", silent = TRUE)
  lower <- c(beta = -Inf, rho = -0.8, sig2 = 1e-3, lambda = -0.9, alpha = 1e-3)[names(model$par)]
  upper <- c(beta = Inf, rho = 0.8, sig2 = Inf, lambda = 0.95, alpha = Inf)[names(model$par)]
  found <- nlminb(model$par, model$fn, model$gr, lower = lower, upper = upper, control = list(rel.tol = 1e-12))
  report <- sdreport(model, found$par)
  list(y = y, level = level, params = unname(found$par), errors = unname(sqrt(diag(report$cov.fixed))),
       logll = -found$objective, effects = unname(report$par.random), effect_errors = sqrt(report$diag.cov.random))
}

result <- list(
  version = as.character(packageVersion("TMB")), zones = zones, links = unname(which(links > 0, arr.ind = TRUE)),
  large = describe(2000, 0), moderate = describe(20, 0), small = describe(1, 0), negbin = describe(2000, 0.05)
)
write_json(result, file.path(here, "zone_counts.json"), digits = 7, auto_unbox = TRUE, dataframe = "columns", na = "null")
