# pspline() in Fine and Gray's model and in a discrete hazard.
source("common.R")
suppressMessages(library(mgcv))
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 500)

pbc <- transform(read_data("pbc"), subject = seq_along(time), cause = factor(status))
long <- finegray(Surv(time, cause) ~ age + bili + subject, pbc, etype = "2")
smooth <- coxph(Surv(fgstart, fgstop, fgstatus) ~ pspline(age, theta = 0.8) + bili, long,
                weights = fgwt, robust = FALSE, control = tight)
# The sandwich, plus the penalty on the scale of its middle, which allows for the bias of smoothing.
plain <- coxph(Surv(fgstart, fgstop, fgstatus) ~ model.matrix(smooth), long, weights = fgwt, cluster = subject,
               init = coef(smooth), iter.max = 0)
meat <- crossprod(residuals(plain, "score", collapse = long$subject, weighted = TRUE))
V <- smooth$var
S <- 0.8 / 0.2 * rbind(cbind(attr(pspline(pbc$age, theta = 0.8), "pparm"), 0), 0)
effect <- sum(V * meat) / (nrow(V) - sum(V * S))
finegray_spline <- list(coef = unname(coef(smooth)), se = sqrt(diag(V %*% (meat + effect * S) %*% V)))

periods <- survSplit(Surv(time, status == 2) ~ age + bili, pbc, cut = c(1000, 2000, 3000), episode = "k", event = "died")
basis <- pspline(pbc$age, theta = 0.8)
B <- unclass(predict(basis, periods$age))[, ]
fit <- gam(died ~ 0 + factor(k) + B + bili, binomial, periods, paraPen = list(B = list(attr(basis, "pparm"), sp = 4)),
           control = gam.control(epsilon = 1e-13))
store(list(finegray_spline = finegray_spline,
           discrete_spline = list(coef = unname(coef(fit)), se = unname(sqrt(diag(fit$Vp))))), "other_penalties")
