# Writes spatialreg.json: simulated zones, and what spatialreg and spdep make of them.
# Run from this folder: Rscript spatialreg.R
suppressMessages({library(spdep); library(spatialreg); library(jsonlite)})
set.seed(7)
n <- 60
points <- matrix(runif(2 * n), n)
ids <- paste0("r", sample(n))
apart <- as.matrix(dist(points)) + diag(Inf, n)
nearest <- t(apply(apart, 1, function(d) 1 * (rank(d) <= 4)))
band <- 1 * (apart < 0.22)
band[c(5, 40), ] <- 0
band[, c(5, 40)] <- 0

describe <- function(links) {
  neighbours <- mat2listw(links)$neighbours
  w <- nb2listw(neighbours, style = "W", zero.policy = TRUE)
  dense <- listw2mat(w)
  data <- data.frame(a = rnorm(n), b = rnorm(n) + 2 * points[, 1])
  data$y <- drop(solve(diag(n) - 0.5 * dense, 1 + data$a - 0.7 * data$b + rnorm(n)))
  # Lagging by hand keeps spatialreg from adding a lagged intercept when there are islands.
  data$W_a <- drop(dense %*% data$a)
  data$W_b <- drop(dense %*% data$b)
  tight <- list(tol.opt = 1e-12)
  lag <- lagsarlm(y ~ a + b, data, w, zero.policy = TRUE, control = tight)
  error <- errorsarlm(y ~ a + b, data, w, zero.policy = TRUE, control = tight)
  durbin <- lagsarlm(y ~ a + b + W_a + W_b, data, w, zero.policy = TRUE, control = tight)
  ols <- lm(y ~ a + b, data)
  fitted <- function(fit, spatial, spread) {
    list(params = unname(c(fit$coefficients, spatial)), errors = unname(c(fit$rest.se, spread)),
         logll = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit))
  }
  effects <- function(fit) lapply(impacts(fit, listw = w)[c("direct", "indirect", "total")], unname)
  # impacts() takes a shortcut that assumes row sums of one, so islands need its exact routine.
  exact <- spatialreg:::lagImpactsExact(solve(diag(n) - lag$rho * dense), unname(lag$coefficients[-1]), n)
  mixed <- if (all(card(neighbours) > 0)) {
    effects(lagsarlm(y ~ a + b, data, w, Durbin = TRUE, control = tight))
  }
  moran <- moran.test(data$y, w, zero.policy = TRUE, adjust.n = FALSE)
  geary <- geary.test(data$y, w, zero.policy = TRUE, adjust.n = FALSE)
  multipliers <- lm.LMtests(ols, w, zero.policy = TRUE, test = "all")
  linked <- card(neighbours) > 0
  losh <- LOSH.cs(data$y[linked], nb2listw(subset(neighbours, linked), style = "W"))
  list(
    links = links, data = data[c("y", "a", "b")],
    lag = fitted(lag, lag$rho, lag$rho.se), error = fitted(error, error$lambda, error$lambda.se),
    durbin = fitted(durbin, durbin$rho, durbin$rho.se),
    ols = list(params = unname(coef(ols)), errors = unname(sqrt(diag(vcov(ols)))),
               logll = as.numeric(logLik(ols)), aic = AIC(ols), bic = BIC(ols)),
    residual_lm = c(lag = lag$LMtest[1], durbin = durbin$LMtest[1]),
    lr = c(lag = LR1.Sarlm(lag)$statistic[[1]], error = LR1.Sarlm(error)$statistic[[1]]),
    r2 = c(summary(ols)$r.squared, summary(ols)$adj.r.squared),
    impacts = list(lag = if (all(linked)) effects(lag) else exact, durbin = mixed),
    residual_moran_z = unname(lm.morantest(ols, w, zero.policy = TRUE)$statistic[1]),
    multipliers = unname(sapply(multipliers, function(test) test$statistic[1])),
    moran = unname(c(moran$estimate[1:2], moran$statistic)),
    geary = unname(c(geary$estimate[1:2], -geary$statistic)),
    local_moran = unname(localmoran(data$y, w, zero.policy = TRUE, mlvar = FALSE)[, "Ii"]),
    local_geary = unname(localC(data$y, w, zero.policy = TRUE)),
    local_getis = as.numeric(localG(data$y, nb2listw(include.self(neighbours), style = "B"))),
    local_losh = unname(losh[, "Hi"]), losh_p = unname(losh[, "Pr()"])
  )
}

versions <- sapply(c("spatialreg", "spdep"), function(name) as.character(packageVersion(name)))
result <- list(versions = as.list(versions), ids = ids, nearest = describe(nearest), islands = describe(band))
write_json(result, "spatialreg.json", digits = 12, auto_unbox = TRUE, dataframe = "columns", na = "null")
