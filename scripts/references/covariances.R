# Small-sample covariances and degrees of freedom from sandwich and clubSandwich.
# python tests/clustered.py | Rscript scripts/references/covariances.R > tests/data/covariances.json
suppressMessages({library(sandwich); library(clubSandwich); library(jsonlite)})
data <- read.csv(file("stdin"))
families <- list(
  y = list("linear", NULL), event = list("logistic", quasibinomial()),
  event = list("probit", quasibinomial("probit")), count = list("poisson", quasipoisson()),
  size = list("gamma", Gamma("log"))
)
tight <- glm.control(epsilon = 1e-15, maxit = 200)

one_case <- function(response, loss, family, terms, weighted) {
  formula <- as.formula(paste(response, "~", terms))
  environment(formula) <- environment()
  given <- if (weighted) data$w else NULL
  fit <- if (is.null(family)) lm(formula, data, weights = given) else
    glm(formula, family, data, weights = given, control = tight)
  if (!is.null(family)) fit <- update(fit, start = coef(fit))
  kept <- c("x", "z")
  part <- function(v) as.matrix(v)[kept, kept][-2]
  degrees <- function(by) coef_test(fit, vcovCR(fit, by, "CR2"), coefs = kept)$df_Satt
  rows <- seq_len(nrow(data))
  plain <- lapply(c(HC0 = "HC0", HC1 = "HC1", HC2 = "HC2", HC3 = "HC3"),
                  function(type) part(vcovHC(fit, type)))
  plain$CR2 <- part(vcovCR(fit, rows, "CR2"))
  clustered <- list(CR2 = part(vcovCR(fit, data$g, "CR2")))
  if (!grepl("factor", terms)) {  # these invert a singular matrix if clusters have effects
    for (type in c("CR0", "CR1", "CR3")) clustered[[type]] <- part(vcovCR(fit, data$g, type))
    # With unequal working weights, vcovCL's HC2 and HC3 are not the published estimators.
    for (type in c("HC1", if (is.null(family) && !weighted) c("HC2", "HC3")))
      clustered[[type]] <- part(vcovCL(fit, data$g, type))
  }
  toJSON(list(
    formula = sub("factor", "C", paste(response, "~", terms)), loss = loss, weighted = weighted,
    rows = plain, clusters = clustered, df = list(rows = degrees(rows), clusters = degrees(data$g))
  ), auto_unbox = TRUE, digits = I(9))
}

cases <- c()
for (weighted in c(FALSE, TRUE)) for (k in seq_along(families)) {
  loss <- families[[k]][[1]]
  for (terms in c("x + z + treated", if (loss %in% c("linear", "gamma")) "x + z + factor(g)"))
    cases <- c(cases, one_case(names(families)[k], loss, families[[k]][[2]], terms, weighted))
}
cat("[\n", paste(cases, collapse = ",\n"), "\n]\n", sep = "")
