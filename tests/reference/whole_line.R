source("common.R")

lung <- na.omit(read_data("lung")[c("time", "status", "age", "sex", "ph.ecog", "inst")])
# Centred log times, of either sign. Seen at whole numbers; every third death is dated exactly.
lung$y <- log(lung$time) - 5
died <- lung$status == 2
exact <- died & seq_len(nrow(lung)) %% 3 == 0
lung$left <- ifelse(died & !exact, floor(lung$y), lung$y)
lung$right <- ifelse(exact, lung$y, ifelse(died, lung$left + 1, NA))
lung$left[died & !exact & lung$left < -1] <- NA
lung$w <- 1 + lung$age %% 3
new <- data.frame(age = c(50, 70), sex = c(1, 2))
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)

formulas <- list(
  days = Surv(time, status == 2) ~ age + sex,
  signed = Surv(y, status == 2) ~ age + sex,
  strata = Surv(y, status == 2) ~ age + sex + strata(sex),
  cluster = Surv(y, status == 2) ~ age + sex + cluster(inst),
  tobit = Surv(pmax(y, 0), y > 0, type = "left") ~ age + sex,
  interval = Surv(left, right, type = "interval2") ~ age + sex
)
described <- function(fit, fixed = FALSE) {
  quantile <- predict(fit, new, type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  list(params = unname(c(coef(fit), if (!fixed) log(fit$scale))), cov = unname(vcov(fit)),
       loglik = fit$loglik, quantile = unname(quantile$fit), quantile_se = unname(quantile$se.fit))
}

results <- list()
for (dist in c("gaussian", "logistic", "extreme", "t")) {
  for (name in names(formulas)) {
    fit <- survreg(formulas[[name]], lung, dist = dist, control = tight)
    found <- described(fit)
    if (name %in% c("signed", "tobit") && dist != "t") {
      found$deviance <- unname(residuals(fit, "deviance"))[1:20]
    }
    results[[paste(dist, name)]] <- found
  }
  results[[paste(dist, "scale")]] <- described(
    survreg(formulas$signed, lung, dist = dist, scale = 0.8, control = tight), TRUE)
}
for (dist in c("weibull", "lognormal", "loglogistic")) {
  results[[paste(dist, "days_scale")]] <- described(
    survreg(formulas$days, lung, dist = dist, scale = 0.8, control = tight), TRUE)
}
results[["t df"]] <- described(survreg(formulas$signed, lung, dist = "t", parms = 7, control = tight))
results[["gaussian weights"]] <- described(
  survreg(formulas$signed, lung, weights = w, dist = "gaussian", control = tight))
store(results, "whole_line")
