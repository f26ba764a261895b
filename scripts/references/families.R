# Prints tests/data/families.json: a simulated table, and R's Cox, multinomial, ordinal, negative
# binomial and grouped binomial fits to it.
#   Rscript scripts/references/families.R > tests/data/families.json
suppressMessages({ library(survival); library(MASS); library(nnet); library(sandwich); library(glmnet) })
set.seed(1)

n <- 160
d <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.4), g = sample(letters[1:3], n, TRUE))
signal <- 0.6 * d$x - 0.5 * d$z
d <- transform(d,
  w = round(runif(n, 0.5, 2), 1), id = sample(rep(1:40, 4)), shift = round(rnorm(n, 0, 0.3), 1),
  time = ceiling(10 * rexp(n, exp(signal))), event = rbinom(n, 1, 0.75),
  grade = cut(signal + rlogis(n), c(-Inf, -1, 0, 1.2, Inf), FALSE),
  count = rnbinom(n, 1.5, mu = exp(1 + signal)), trials = sample(1:12, n, TRUE)
)
d$start <- floor(d$time * runif(n) * rbinom(n, 1, 0.6))
d$exact <- d$time + sample(n) / 200
d$successes <- rbinom(n, d$trials, plogis(signal))
new <- data.frame(x = c(-1, 0.5), z = c(0, 1), g = "b")

record <- function(estimate, robust, model = NULL, ...) {
  list(params = unname(estimate), se = unname(sqrt(diag(robust))),
       model_se = if (!is.null(model)) unname(sqrt(diag(model))), ...)
}
cox <- function(fit, curves = TRUE) {
  found <- record(coef(fit), fit$var, fit$naive.var)
  if (curves) found$survival <- c(summary(survfit(fit, new, se.fit = FALSE), c(1, 4.5, 12))$surv)
  found
}
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-14)
entry <- Surv(start, time, event) ~ x + z + strata(g)
fits <- list()
for (ties in c("efron", "breslow")) fits[[ties]] <- list(
  plain = cox(coxph(Surv(time, event) ~ x + z, d, ties = ties, robust = TRUE, control = tight)),
  untied = cox(coxph(Surv(exact, event) ~ x + z, d, ties = ties, robust = TRUE, control = tight)),
  weighted = cox(coxph(Surv(time, event) ~ x + z + strata(g), d, w, ties = ties, robust = TRUE,
                       control = tight)),
  entry = cox(coxph(entry, d, w, cluster = id, ties = ties, control = tight)),
  offset = cox(coxph(Surv(time, event) ~ x + z + offset(shift), d, ties = ties, robust = TRUE,
                     control = tight), FALSE)
)

# The sandwich with the observed Hessian of all the parameters, from a row's log-likelihood.
derivative <- function(f, at, h = 1e-4) sapply(seq_along(at), function(j) {
  step <- h * (seq_along(at) == j)
  (f(at + step) - f(at - step)) / (2 * h)
})
numerical <- function(loglik, at, w = 1) {
  bread <- solve(derivative(function(b) colSums(w * derivative(loglik, b)), at))
  bread %*% crossprod(w * derivative(loglik, at)) %*% bread
}
X <- model.matrix(~ x + z, d)

fit <- multinom(factor(grade) ~ x + z, d, w, reltol = 1e-16, abstol = 0, maxit = 1000, trace = FALSE)
loglik <- function(b) {
  logits <- cbind(0, X %*% matrix(b, 3))
  logits[cbind(1:n, d$grade)] - log(rowSums(exp(logits)))
}
estimate <- c(t(coef(fit)))
fits$multinomial <- record(estimate, numerical(loglik, estimate, d$w),
                           chances = c(t(predict(fit, new, "probs"))))

fit <- polr(factor(grade) ~ x + z, d, Hess = TRUE, control = list(reltol = 1e-16, maxit = 1000))
fits$ordinal <- record(c(coef(fit), fit$zeta), sandwich(fit), vcov(fit),
                       chances = c(t(predict(fit, new, "probs"))))

fit <- glm.nb(count ~ x + z + offset(shift), d, w, control = glm.control(1e-13, 200))
loglik <- function(b) dnbinom(d$count, 1 / b[4], mu = exp(X %*% b[1:3] + d$shift), log = TRUE)
estimate <- c(coef(fit), 1 / fit$theta)
fits$negative_binomial <- record(estimate, numerical(loglik, estimate, d$w))

fit <- glm(cbind(successes, trials - successes) ~ x + z, binomial, d, control = list(epsilon = 1e-14))
fits$binomial <- record(coef(fit), sandwich(fit), vcov(fit),
                        profile = c(suppressMessages(confint(fit))))

# Verweij and van Houwelingen's held-out log partial likelihood, and a lasso.
folds <- seq_len(n) %% 4
held_out <- sapply(0:3, function(k) {
  without <- coxph(entry, d[folds != k, ], control = tight)
  whole <- coxph(entry, d, init = coef(without), control = coxph.control(iter.max = 0))
  perfect <- function(rows) sum(lfactorial(with(rows[rows$event == 1, ], table(g, time))))
  whole$loglik[2] + perfect(d) - without$loglik[2] - perfect(d[folds != k, ])
})
fits$held_out <- -sum(held_out) / n
lasso <- glmnet(X[, -1], Surv(d$exact, d$event), "cox", lambda = c(0.15, 0.02), thresh = 1e-16)
fits$lasso <- c(as.matrix(coef(lasso)))

cat(jsonlite::toJSON(c(list(data = d), fits), dataframe = "columns", digits = 10, null = "null"), "\n")
