source("common.R")

lung <- na.omit(read_data("lung")[c("time", "status", "age", "sex", "ph.ecog", "inst")])
lung$month <- ceiling(lung$time / 30)
lung$entry <- floor(lung$month * (lung$age %% 4) / 8)
lung$count <- 1 + lung$age %% 3
lung$share <- lung$count / 2.5
tight <- coxph.control(eps = 1e-11, iter.max = 100)
results <- list()

for (ctype in 1:2) {
  death <- Surv(month, status == 2) ~ sex
  fits <- list(
    plain = survfit(death, lung, stype = 2, ctype = ctype),
    entry = survfit(Surv(entry, month, status == 2) ~ sex, lung, stype = 2, ctype = ctype),
    counts = survfit(death, lung, weights = count, stype = 2, ctype = ctype),
    sampled = survfit(death, lung, weights = share, stype = 2, ctype = ctype, robust = TRUE),
    cluster = survfit(death, lung, cluster = inst, stype = 2, ctype = ctype)
  )
  for (name in names(fits)) {
    at <- summary(fits[[name]], times = c(1, 6, 12, 24), rmean = 24)
    results$curves[[paste(c("nelson-aalen", "fleming-harrington")[ctype], name)]] <- list(
      survival = at$surv, se = at$std.err, cumhaz = at$cumhaz, cumhaz_se = at$std.chaz,
      lower = at$lower, median = unname(at$table[, "median"]), rmst = unname(at$table[, "rmean"]))
  }
}

checked <- function(fit, ...) {
  C <- concordance(fit, ...)
  tests <- lapply(c(km = "km", identity = "identity", log = "log"),
                  function(g) unname(cox.zph(fit, g)$table[, "chisq"]))
  c(tests, list(concordance = C$concordance, se = sqrt(C$var)))
}
results$checks$exact <- checked(
  coxph(Surv(month, status == 2) ~ age + sex, lung, ties = "exact", control = tight))
for (dist in c("gamma", "gaussian")) {
  results$checks[[dist]] <- checked(coxph(
    Surv(time, status == 2) ~ age + sex + frailty(inst, dist = dist, theta = 0.2), lung, control = tight))
}
mgus <- read_data("mgus2")[1:500, ]
mgus$time <- ifelse(mgus$pstat == 1, mgus$ptime, mgus$futime)
mgus$cause <- factor(ifelse(mgus$pstat == 1, 1, 2 * mgus$death))
rows <- finegray(Surv(time, cause) ~ age + sex + id, mgus, etype = "1")
results$checks$finegray <- checked(coxph(
  Surv(fgstart, fgstop, fgstatus) ~ age + sex, rows, weights = fgwt, cluster = id, control = tight))
store(results, "everyday")
