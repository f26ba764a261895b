# Prints tests/data/instruments.json: a simulated table, and AER's two-stage least squares on it.
#   Rscript scripts/references/instruments.R > tests/data/instruments.json
suppressMessages({ library(AER); library(sandwich) })
set.seed(1)

n <- 200
d <- data.frame(x = rnorm(n), z1 = rnorm(n), z2 = rnorm(n), z3 = rbinom(n, 1, 0.5), u = rnorm(n))
d <- transform(d, d = z1 + 0.7 * z2 + 0.3 * x + u + rnorm(n), e = 2 * z3 - z2 + u + rnorm(n))
d <- round(transform(d, y = 1 + x + 2 * d - e + u * (1 + abs(z1)), w = runif(n, 0.5, 2)), 2)
d$id <- sample(rep(1:50, 4))

record <- function(fit, robust = sandwich(fit)) {
  list(params = as.list(coef(fit)), se = as.list(sqrt(diag(robust))),
       model_se = as.list(sqrt(diag(vcov(fit)))))
}
over <- ivreg(y ~ x + d | x + z1 + z2, data = d)
first <- lm(d ~ x + z1, d)
fits <- list(
  exact = record(ivreg(y ~ x + d | x + z1, data = d)),
  over = record(over),
  two = record(ivreg(y ~ x + d + e | x + z1 + z2 + z3, data = d)),
  weighted = record(ivreg(y ~ x + d | x + z1 + z2, data = d, weights = w)),
  clustered = record(over, vcovCL(over, d$id, type = "HC0", cadjust = FALSE)),
  hc1 = record(over, sandwich(over, adjust = TRUE)),
  first_stage_f = unname(coef(first)["z1"]^2 / vcovHC(first, "HC1")["z1", "z1"])
)
cat(jsonlite::toJSON(list(data = d[names(d) != "u"], fits = fits), "columns", digits = 12,
                     auto_unbox = TRUE))
