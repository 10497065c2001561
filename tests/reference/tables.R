# The numbers of Table 1, Table 2 and a subgroup analysis, each from its own R function.
source("common.R")
suppressMessages(library(survey))
d <- subset(read_data("colon"), etype == 2)
d$w <- d$age / 7 + d$obstruct * 3.5
d$years <- d$time / 365.25
d$band <- cut(d$age, c(0, 50, 60, 70, 100))
out <- list()

out$tests <- c(
  oneway.test(age ~ rx, d)$p.value, kruskal.test(nodes ~ rx, d)$p.value,
  chisq.test(table(d$differ, d$rx))$p.value, t.test(age ~ sex, d)$p.value,
  chisq.test(table(d$obstruct, d$sex))$p.value,
  with(subset(d, age > 70), fisher.test(table(perfor, sex))$p.value)
)

design <- svydesign(~1, weights = ~w, data = d)
by_arm <- lapply(sort(unique(d$rx)), function(arm) {
  own <- subset(design, rx == arm & !is.na(nodes))
  c(coef(svymean(~nodes, own)), sqrt(coef(svyvar(~nodes, own))),
    coef(svyquantile(~age, subset(design, rx == arm), c(0.5, 0.25, 0.75), ci = FALSE)),
    100 * coef(svymean(~obstruct, subset(design, rx == arm))))
})
out$weighted <- lapply(by_arm, unname)
# R's variance has the factor n / (n - 1), which a sandwich lacks.
wald <- function(formula) {
  fit <- svyglm(formula, design)
  b <- coef(fit)[-1]
  pchisq(drop(b %*% solve(vcov(fit)[-1, -1], b)) * nrow(d) / (nrow(d) - 1), 2, lower.tail = FALSE)
}
out$weighted_tests <- c(wald(age ~ rx), wald(obstruct ~ rx))

clustered <- svydesign(~psu, weights = ~extent, data = transform(d, psu = id %% 20))
z <- coef(summary(svyglm(age ~ sex, clustered)))[2, 3]
out$survey_test <- 2 * pt(-abs(z), degf(clustered))

out$rates <- with(pyears(Surv(years, status) ~ band, d, scale = 1),
                  list(n = c(n), events = c(event), pyears = c(pyears)))
adjusted <- summary(coxph(Surv(years, status) ~ band + sex + rx, d))
out$adjusted <- unname(adjusted$conf.int[1:3, c(1, 3, 4)])
slope <- function(score, ...) {
  d$score <- score[as.integer(d$band)]
  table <- coef(summary(coxph(Surv(years, status) ~ score + sex + rx, d, ...)))
  table[1, ncol(table)]
}
out$trend <- c(slope(1:4), slope(c(43, 56, 65, 75)), slope(1:4, weights = d$w))

out$subgroups <- lapply(split(d, d$differ), function(own) {
  unname(summary(coxph(Surv(years, status) ~ sex + age, own))$conf.int[1, c(1, 3, 4)])
})
product <- function(formula) {
  fit <- coxph(formula, d)
  at <- grep(":", names(coef(fit)))
  b <- coef(fit)[at]
  pchisq(drop(b %*% solve(vcov(fit)[at, at], b)), length(at), lower.tail = FALSE)
}
out$interaction <- c(product(Surv(years, status) ~ age + sex * factor(differ)),
                     product(Surv(years, status) ~ age + sex * I(age > 65)))
store(out, "tables")
