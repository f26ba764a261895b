# CR2 standard errors and Bell and McCaffrey's degrees of freedom, from clubSandwich.
# Usage: Rscript scripts/references/adjusted.R
library(clubSandwich)
set.seed(1)
cluster <- rep(1:9, c(1, 2, 3, 3, 5, 6, 8, 12, 20))
data <- data.frame(cluster, x = round(rlnorm(60), 2), treated = as.numeric(cluster %% 3 == 0))
data$y <- round(data$x + rnorm(9)[cluster] + rnorm(60) * data$x, 2)
fit <- lm(y ~ x + treated, data)
figures <- function(units) {
  found <- linear_contrast(fit, vcovCR(fit, units, "CR2"), rbind(diag(3), c(1, 2, -1)))
  list(se = found$SE, df = found$df)
}
jsonlite::write_json(
  list(data = data, clusters = figures(cluster), rows = figures(1:60)),
  "tests/data/adjusted.json", dataframe = "columns", digits = 10
)
