# Prints tests/data/r_values.json: R's fits to the RAND, Engel and diabetes data.
#   Rscript scripts/references/r_values.R > tests/data/r_values.json
# Run it from the project's folder, after scripts/setup: the diabetes data come from scikit-learn.
suppressMessages({ library(sandwich); library(quantreg); library(glmnet); library(boot); library(MASS) })
set.seed(1)

rand <- read.csv("gms/datasets/rand_hie.csv.xz")
engel <- read.csv("gms/datasets/engel.csv.xz")
export <- "from sklearn.datasets import load_diabetes as d; print(d(scaled=False, as_frame=True).frame.to_csv(index=False))"
diabetes <- read.csv(text = system2(".venv/bin/python", c("-c", shQuote(export)), stdout = TRUE))
families <- list(linear = gaussian(), logistic = binomial(), probit = binomial("probit"),
                 poisson = poisson(), gamma = Gamma("log"))
tight <- glm.control(1e-15, 200)
turns <- function(n) 1 + (seq_len(n) - 1) %% 3

rand_fit <- function(response, loss, data = rand, offset = NULL, errors = TRUE) {
  formula <- paste(response, "~ logc + idp + lpi + physlm + disea + hlthg + hlthf + hlthp + linc + female")
  data <- data[!is.na(data[[response]]), ]
  whole <- as.formula(if (is.null(offset)) formula else sprintf("%s + offset(%s)", formula, offset))
  fit <- suppressWarnings(glm(whole, families[[loss]], data, control = tight))
  found <- list(formula = formula, loss = loss, n = nrow(data), params = as.list(coef(fit)))
  found$offset <- offset
  clustered <- function() vcovCL(fit, data$zper, type = "HC0", cadjust = FALSE)
  if (!errors) found else c(found, list(se_hc0 = sqrt(diag(sandwich(fit))), se_cluster = sqrt(diag(clustered()))))
}

quantiles <- c(0.1, 0.5, 0.9)
engel_fits <- function(w) lapply(quantiles, function(q) {
  fit <- rq(foodexp ~ income, q, cbind(engel, w), weights = w)
  r <- engel$foodexp - predict(fit, engel)
  list(quantile = q, params = as.list(coef(fit)), mean_loss = mean(w * r * (q - (r < 0))))
})
kernel_se <- function(q) coef(summary(rq(foodexp ~ income, q, engel), se = "ker"))[, 2]
slope <- function(d, i) cov(d[i, 1], d[i, 2]) / var(d[i, 1])
slopes <- boot(as.matrix(engel), slope, 200000)
ends <- boot.ci(slopes, type = c("norm", "basic", "perc", "bca"), L = empinf(slopes, type = "jack"))

lam <- c(40, 20, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.02)
cv <- cv.glmnet(as.matrix(diabetes[1:10]), diabetes$target, lambda = lam, foldid = 0:441 %% 10 + 1,
                thresh = 1e-20, maxit = 1e8)
path <- function(fit) unname(t(as.matrix(coef(fit))))

profile_ends <- function(formula, loss) {
  fit <- do.call(glm, list(as.formula(formula), families[[loss]], rand[1:300, ]))
  list(formula = formula, loss = loss, ends = unname(suppressMessages(confint(fit))))
}
penalised <- function(response, loss, ratio, lam) {
  columns <- c("logc", "idp", "lpi", "physlm", "disea", "linc", "female")
  run <- function(...) glmnet(as.matrix(rand[1:2000, columns]), rand[1:2000, response],
    families[[loss]]$family, turns(2000), alpha = ratio, thresh = 1e-20, maxit = 1e8, ...)
  list(formula = paste(response, "~", paste(columns, collapse = " + ")), loss = loss, l1_ratio = ratio,
       lam = lam, lam_max = run()$lambda[1], params = path(run(lambda = lam)))
}

cat(jsonlite::toJSON(auto_unbox = TRUE, digits = 11, list(
  about = paste(R.version.string, "by scripts/references/r_values.R. Data: the RAND Health Insurance",
    "Experiment and Engel's budgets (public domain), and the diabetes data of Efron, Hastie,",
    "Johnstone and Tibshirani (2004)."),
  randhie = list(
    rand_fit("mdvis", "poisson"), rand_fit("binexp", "logistic"),
    rand_fit("binexp", "probit", errors = FALSE), rand_fit("lnmeddol", "linear"),
    rand_fit("meddol", "gamma", rand[rand$meddol > 0, ], errors = FALSE),
    rand_fit("mdvis", "poisson", offset = "log(time)")
  ),
  engel = list(
    unweighted = engel_fits(rep(1, 235)), weighted = engel_fits(turns(235)),
    linear_slope_multinomial_bootstrap = list(
      draws = slopes$R, level = 0.95, se = sd(slopes$t), normal = ends$normal[2:3],
      basic = ends$basic[4:5], percentile = ends$percent[4:5], bca = ends$bca[4:5]
    ),
    kernel_se = list(quantile = quantiles, se = unname(t(sapply(quantiles, kernel_se))))
  ),
  diabetes_lasso = list(lam = lam, params = path(cv$glmnet.fit), cv_mean = cv$cvm / 2,
                        cv_se = cv$cvsd / 2, lam_min = cv$lambda.min, lam_1se = cv$lambda.1se),
  profile = list(
    profile_ends("binexp ~ logc + disea + female", "logistic"),
    profile_ends("mdvis ~ logc + disea + female", "poisson"),
    profile_ends("I(meddol + 1) ~ logc + female", "gamma")
  ),
  glmnet = list(penalised("binexp", "logistic", 1, c(0.05, 0.01, 0.001)),
                penalised("mdvis", "poisson", 0.5, c(0.8, 0.2, 0.02)))
)), "\n")
