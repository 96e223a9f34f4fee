# Times spflow, from data frames in memory to its fit, on the files in the given folder.
suppressMessages({library(spflow); library(Matrix); library(jsonlite)})
folder <- commandArgs(trailingOnly = TRUE)[1]
zones <- read.csv(file.path(folder, "zones.csv"))
links <- read.csv(file.path(folder, "links.csv"))
n <- nrow(zones)
values <- matrix(readBin(file.path(folder, "pairs.bin"), "double", 2 * n^2), 2)
pairs <- data.frame(origin = rep(zones$id, each = n), destination = rep(zones$id, n), flow = values[1, ], cost = values[2, ])
w <- sparseMatrix(match(links$focal, zones$id), match(links$neighbor, zones$id), x = links$weight)
rm(values)

seconds <- system.time({
  nodes <- spflow_network("net", w, zones, "id")
  flows <- spflow_network_pair("net", "net", pair_data = pairs, orig_key_column = "origin", dest_key_column = "destination")
  fit <- spflow(
    flow ~ O_(a + b + c) + D_(a + b + c) + P_(cost), spflow_network_multi(nodes, flows),
    estimation_control = spflow_control(use_intra = FALSE, sdm_variables = "none")
  )
})[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024 / 1e9
cat(toJSON(list(seconds = seconds, peak = peak, rho = unname(coef(fit)[c("rho_o", "rho_d", "rho_w")])), auto_unbox = TRUE, digits = 8))
