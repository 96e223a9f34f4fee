# Times spatialreg's sparse maximum likelihood, from a data frame and a listw in memory to standard errors.
# Arguments: the folder of the inputs, the model, and how many times to fit it.
suppressMessages({library(spdep); library(spatialreg); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
zones <- read.csv(file.path(arguments[1], "zones.csv"))
links <- read.csv(file.path(arguments[1], "links.csv"))
neighbours <- unname(lapply(split(links$column + 1L, links$row), sort))
w <- nb2listw(structure(neighbours, class = "nb", region.id = as.character(seq_along(neighbours)), sym = TRUE))
estimator <- if (arguments[2] == "error") errorsarlm else lagsarlm
formula <- z ~ x1 + x2 + x3 + x4 + x5

times <- numeric(0)
for (turn in seq_len(as.integer(arguments[3]))) {
  times[turn] <- system.time({
    fit <- estimator(formula, zones, w, Durbin = arguments[2] == "durbin", method = "Matrix")
  })[["elapsed"]]
}
cat("\n", toJSON(list(seconds = median(times), answer = unname(c(fit$rho, fit$lambda))), auto_unbox = TRUE, digits = 8), "\n")
