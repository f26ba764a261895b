# Prints tests/data/panels.json: a simulated unbalanced panel, and R's dummy-variable fits to it
# with their robust standard errors.
#   Rscript scripts/references/panels.R > tests/data/panels.json
suppressMessages({library(sandwich); library(survey); library(clubSandwich)})
set.seed(1)

data <- expand.grid(year = 1:6, firm = 1:24)
data <- data[runif(nrow(data)) < 0.85, ]
n <- nrow(data)
level <- rnorm(24)[data$firm] + rnorm(6)[data$year] / 2
data <- within(data, {
  state <- (firm + 1) %/% 2
  region <- (firm + 7) %/% 8
  market <- sample(7, n, replace = TRUE)
  x <- round(rnorm(n) + level, 2)
  d <- as.numeric(state %% 3 == 0 & year > 3)
  w <- round(exp(rnorm(n, 0, 0.5)), 2)
  time <- round(runif(n, 1, 3), 1)
  y <- round(x / 2 + d + level + rnorm(n) * (1 + abs(x) / 3), 2)
  count <- rpois(n, time * exp(1 + x / 4 + d / 3 + level / 3 + rnorm(n) / 3))
})

terms <- c("x", "d")
se <- function(v) unname(sqrt(diag(as.matrix(v))[terms]))
results <- function(fit) list(
  params = unname(coef(fit)[terms]), model = se(vcov(fit)),
  HC0 = se(vcovHC(fit, "HC0")), HC1 = se(vcovHC(fit, "HC1")), HC3 = se(vcovHC(fit, "HC3")),
  state = se(vcovCL(fit, data$state, type = "HC0", cadjust = FALSE)),
  market = se(vcovCL(fit, data$market, type = "HC0", cadjust = FALSE)),
  "state HC1" = se(vcovCL(fit, data$state, type = "HC1")),
  "state CR2" = se(vcovCR(fit, data$state, type = "CR2")),
  "market CR2" = se(vcovCR(fit, data$market, type = "CR2"))
)
two <- ~ x + d + factor(firm) + factor(year)
exact <- list(epsilon = 1e-14)
counts <- update(two, count ~ . + offset(log(time)))
surveyed <- svyglm(
  update(two, y ~ .), svydesign(~state, strata = ~region, weights = ~w, data = data)
)
found <- list(
  data = data,
  one = results(lm(y ~ x + d + factor(firm), data)),
  two = results(lm(update(two, y ~ .), data)),
  three = results(lm(update(two, y ~ . + factor(market)), data)),
  weighted = results(lm(update(two, y ~ .), data, weights = w)),
  poisson = results(glm(counts, poisson, data, control = exact)),
  survey = list(params = unname(coef(surveyed)[terms]), se = se(vcov(surveyed)))
)
rownames(found$data) <- NULL
cat(jsonlite::toJSON(found, dataframe = "columns", digits = 12), "\n", sep = "")
