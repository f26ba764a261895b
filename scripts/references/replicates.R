# Prints tests/data/replicates.json: a simulated survey, its replicate factors of each kind, and
# the results of R's survey package.
#   Rscript scripts/references/replicates.R > tests/data/replicates.json
suppressMessages(library(survey))
set.seed(1)

psu <- rep(1:14, each = 6)
stratum <- (psu + 1) %/% 2
shock <- rnorm(14)[psu]
x <- round(rnorm(84) + shock / 2, 2)
data <- data.frame(
  psu, x, w = round(exp(rnorm(84, 5, 0.6))), y = round(1 + x + shock + rnorm(84), 2),
  event = rbinom(84, 1, plogis(x + shock / 2)), count = rpois(84, exp(0.5 + x / 2))
)
paired <- svydesign(~psu, strata = stratum, weights = ~w, data = data)
uneven <- svydesign(~psu, strata = rep(1:4, c(2, 3, 4, 5))[psu], weights = ~w, data = data)
factors <- function(design, ...) {
  weights(as.svrepdesign(design, ...), "replication")[!duplicated(psu), ]
}
jkn <- factors(uneven, type = "JKn")
signs <- 2 * hadamard(15) - 1
# Each has a row for each unit. ACS's calibration makes a few of its weights negative.
tables <- list(
  BRR = factors(paired, type = "BRR"),
  Fay = factors(paired, type = "Fay", fay.rho = 0.3),
  JK1 = factors(svydesign(~psu, weights = ~w, data = data), type = "JK1"),
  JK2 = 1 + diag(7) %x% c(1, -1),
  JKn = jkn,
  "successive-difference" = 1 + (signs[2:15, ] - signs[3:16, ]) / 2^1.5,
  bootstrap = factors(uneven, type = "subbootstrap", replicates = 30)
)
tables[["ACS"]] <- replace(tables[["successive-difference"]], c(17, 40), -0.2)

numbers <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ","), "]")
object <- function(l, gap = "") {
  paste0("{", gap, paste0('"', names(l), '":', l, collapse = paste0(",", gap)), gap, "}")
}
results <- function(kind) {
  design <- function(mse) suppressWarnings(svrepdesign(
    data = data, repweights = tables[[kind]][psu, ] * data$w, weights = ~w, type = kind, mse = mse,
    rho = if (kind == "Fay") 0.3, rscales = if (kind == "JKn") 1 / apply(jkn, 2, max)
  ))
  found <- list(factors = tables[[kind]], degrees = degf(design(FALSE)))
  for (mse in c(FALSE, TRUE)) {
    covariance <- function(formula, family) {
      vcov(svyglm(formula, design(mse), family = family, control = list(epsilon = 1e-14)))
    }
    mean <- svymean(~y, design(mse))
    these <- list(mean = vcov(mean), interval = confint(mean, df = found$degrees))
    these$domain <- vcov(svymean(~y, subset(design(mse), x > -0.5)))
    these$ratio <- vcov(svyratio(~y, ~count, design(mse)))
    if (kind != "ACS") { # glm drops negative weights
      these$linear <- covariance(y ~ x, gaussian())
      these$logistic <- covariance(event ~ x, quasibinomial())
      these$poisson <- covariance(count ~ x, quasipoisson())
    }
    found <- c(found, setNames(these, paste0(names(these), if (mse) " mse")))
  }
  object(lapply(found, numbers))
}
whole <- c(data = object(lapply(data, numbers)), sapply(names(tables), results))
cat(object(whole, "\n"), "\n", sep = "")
