# Times TMB on counts with correlated errors, from matrices in memory to standard errors.
# Compiling is not timed, and it is handed the eigenvalues of W.
# Arguments: the folder of the inputs, the template, and how many terms of the multiplier's series to take.
suppressMessages({library(TMB); library(Matrix); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
sweeps <- as.integer(arguments[3])
invisible(file.copy(arguments[2], arguments[1]))
setwd(arguments[1])
if (!file.exists(dynlib("zone_counts"))) invisible(compile("zone_counts.cpp", "-O2"))
dyn.load(dynlib("zone_counts"))
zones <- read.csv("zones.csv")
links <- read.csv("links.csv")
w <- as(sparseMatrix(links$row + 1, links$column + 1, x = links$weight), "TsparseMatrix")
x <- model.matrix(~ x1 + x2 + x3 + x4 + x5, zones)
n <- nrow(zones)

seconds <- system.time({
  data <- list(y = zones$y, offset = numeric(n), X = x, W = w, eigenvalues = zones$eigenvalue, sweeps = sweeps, negbin = 0)
  start <- list(beta = numeric(ncol(x)), rho = 0, sig2 = 0.3, lambda = 0.3, alpha = 1, u = numeric(n))
  held <- c(list(alpha = factor(NA)), if (sweeps == 0) list(rho = factor(NA)))
  model <- MakeADFun(data, start, held, random = "u", DLL = "zone_counts", silent = TRUE)
  lower <- c(beta = -Inf, rho = -0.99, sig2 = 1e-3, lambda = -0.99)[names(model$par)]
  upper <- c(beta = Inf, rho = 0.99, sig2 = Inf, lambda = 0.99)[names(model$par)]
  found <- nlminb(model$par, model$fn, model$gr, lower = lower, upper = upper)
  errors <- sqrt(diag(solve(optimHess(found$par, model$fn, model$gr))))
})[["elapsed"]]
cat("\n", toJSON(list(seconds = seconds, answer = found$par[["lambda"]]), auto_unbox = TRUE, digits = 8), "\n")
