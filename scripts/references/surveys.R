# Prints tests/data/surveys.json: a simulated survey, and the covariances that R's survey and
# sandwich packages give it under several designs.
#   Rscript scripts/references/surveys.R > tests/data/surveys.json
suppressMessages({library(survey); library(sandwich); library(jsonlite)})
set.seed(2)

sizes <- c(2, 2, 3, 2, 4, 5, 2, 3, 8, 2)
unit <- rep(seq_len(sum(sizes)), sample(4:8, sum(sizes), replace = TRUE))
n <- length(unit)
stratum <- rep(seq_along(sizes), sizes)[unit]
year <- sample(12, n, replace = TRUE)
shock <- rnorm(max(unit), sd = 0.6)[unit] + rnorm(12, sd = 0.6)[year]
x <- round(rnorm(n) + rnorm(max(unit), sd = 0.6)[unit] + rnorm(12, sd = 0.6)[year], 2)
data <- data.frame(
  unit, stratum, year, x, psu = sequence(sizes)[unit], w = round(exp(rnorm(n, 5, 0.3))),
  y = round(stratum / 3 + x + shock + rnorm(n), 2), event = rbinom(n, 1, plogis(x / 2 + shock)),
  count = rpois(n, exp(0.5 + x / 3 + shock / 3))
)
data$population <- (sizes * c(2, 5, 1, 10, 3, 2, 4, 20, 1.5, 3))[stratum]
data$fraction <- sizes[stratum] / data$population
# Two units of the largest stratum become strata of their own.
data$split <- ifelse(stratum == 9 & data$psu > 6, 4 + data$psu, stratum)
data$split_fraction <- 0.2 + data$split / 20
data$inside <- as.numeric(x > -0.5 & !unit %in% c(1, 6, 20))

design <- function(...) svydesign(..., weights = ~w, data = data, nest = TRUE)
covariances <- function(design, lonely = "fail") {
  options(survey.lonely.psu = lonely)
  fit <- function(formula, family) {
    c(vcov(svyglm(formula, design, family = family, control = list(epsilon = 1e-14))))
  }
  list(
    mean = c(vcov(svymean(~y, design))), linear = fit(y ~ x, gaussian()),
    logistic = fit(event ~ x, quasibinomial()), poisson = fit(count ~ x, quasipoisson())
  )
}
nested <- design(~psu, strata = ~stratum)
found <- list(
  rows = covariances(design(~1, strata = ~stratum)),
  nested = covariances(nested),
  counts = covariances(design(~psu, strata = ~stratum, fpc = ~population)),
  fractions = covariances(design(~psu, strata = ~stratum, fpc = ~fraction)),
  "rows, fpc alone" = covariances(design(~1, fpc = rep(500, n))),
  "clusters, fpc alone" = covariances(design(~unit, fpc = rep(0.4, n))),
  domain = covariances(subset(nested, inside == 1)),
  "domain of rows" = covariances(subset(design(~1, strata = ~stratum), inside == 1))
)
for (lonely in c("adjust", "average", "certainty", "remove")) {
  found[[lonely]] <- covariances(design(~psu, strata = ~split), lonely)
  found[[paste(lonely, "fpc")]] <- covariances(
    design(~psu, strata = ~split, fpc = ~split_fraction), lonely
  )
}
two_way <- function(formula, family) {
  fit <- glm(formula, family, data, weights = w / mean(w), control = list(epsilon = 1e-14))
  c(vcovCL(fit, ~ unit + year, type = "HC0", cadjust = FALSE, multi0 = FALSE))
}
found[["two ways"]] <- list(
  mean = two_way(y ~ 1, gaussian()), linear = two_way(y ~ x, gaussian()),
  logistic = two_way(event ~ x, quasibinomial()), poisson = two_way(count ~ x, quasipoisson())
)
cat(toJSON(c(list(data = as.list(data)), found), digits = I(12)), "\n", sep = "")
