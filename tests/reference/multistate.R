# Several states, pseudo-values and additive hazards. Also writes three data sets in data/.
source("common.R")
suppressMessages({library(riskRegression); library(prodlim); library(timereg)})
export <- function(d, name) {
  write.csv(d, file.path("data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
  read_data(name)
}

# mgus2: a progression in the month of the last contact is put a little before it.
m <- read_data("mgus2")
m$ptime <- ifelse(m$pstat == 1 & m$ptime == m$futime, m$ptime - 0.1, m$ptime)
end <- ifelse(m$death == 1, "dead", "none")
keep <- m[c("id", "age", "sex")]
mgus <- rbind(
  data.frame(keep, start = 0, stop = m$ptime, state = "mgus", to = ifelse(m$pstat == 1, "pcm", end)),
  data.frame(keep, start = m$ptime, stop = m$futime, state = "pcm", to = end)[m$pstat == 1, ])

# myeloid: response, transplant, relapse and death, in whatever order they came.
y <- myeloid
y$crtime <- y$crtime - (!is.na(y$crtime) & !is.na(y$txtime) & y$crtime == y$txtime)
myeloid <- do.call(rbind, lapply(split(y, y$id), function(p) {
  t <- sort(c(response = p$crtime, transplant = p$txtime, relapse = p$rltime))
  t <- t[t < p$futime & t > 0 & !duplicated(t)]
  data.frame(id = p$id, trt = p$trt, sex = p$sex, start = c(0, t), stop = c(t, p$futime),
             state = c("entry", names(t)), to = c(names(t), if (p$death) "dead" else "none"))
}))
myeloid <- export(myeloid, "myeloid")

# Simulated: recovery, two starting states, late entry, ties, and a weight for each subject.
set.seed(18)
recovery <- export(do.call(rbind, lapply(1:200, function(id) {
  x <- round(rnorm(1), 2); arm <- id %% 2; w <- round(runif(1, 0.5, 2), 2)
  state <- if (runif(1) < 0.3) "ill" else "well"
  now <- if (id > 160) round(runif(1, 1, 3), 1) else 0
  limit <- round(runif(1, 4, 12), 1); rows <- NULL
  while (state != "dead" && now < limit) {
    rate <- if (state == "well") c(ill = 0.25 * exp(0.4 * x), dead = 0.05 * exp(0.5 * arm))
            else c(well = 0.3 * exp(-0.3 * x), dead = 0.2 * exp(0.5 * arm))
    stop <- round(now + ceiling(10 * rexp(1, sum(rate))) / 10, 1)
    to <- if (stop > limit) "none" else sample(names(rate), 1, prob = rate)
    rows <- rbind(rows, data.frame(id, x, arm, w, start = now, stop = min(stop, limit), state, to))
    now <- stop; state <- to
  }
  rows
})), "recovery")

coded <- function(d) {
  d$to <- relevel(factor(d$to), "none"); d$state <- factor(d$state)
  d[order(d$id, d$start), ]
}
mgus <- coded(mgus); myeloid <- coded(myeloid); recovery <- coded(recovery)
# R counts the error of the starting distribution only if it is asked for the influences.
curves <- function(fit, times, tau) {
  s <- summary(fit, times = times, extend = TRUE)
  list(states = fit$states, times = times, tau = tau, probability = s$pstate, se = s$std.err,
       rmst = unname(summary(fit, rmean = tau)$table[, "rmean"]))
}
out <- list()
out$mgus <- curves(survfit(Surv(start, stop, to) ~ sex, mgus, id = id, istate = state), c(12, 60, 120, 240), 240)
out$myeloid <- curves(survfit(Surv(start, stop, to) ~ trt, myeloid, id = id, istate = state), c(30, 100, 365, 1500), 1500)
out$recovery <- curves(survfit(Surv(start, stop, to) ~ arm, recovery, id = id, istate = state, influence = TRUE), c(1, 2.5, 5, 9), 9)
well <- recovery[recovery$id %in% recovery$id[recovery$start == 0 & recovery$state == "well"], ]
out$weighted <- curves(survfit(Surv(start, stop, to) ~ 1, well, id = id, istate = state, weights = w), c(1, 2.5, 5, 9), 9)

cox <- function(fit, new, times) {
  result <- list(cmap = as.data.frame(fit$cmap), states = fit$states, coef = unname(coef(fit)),
                 se = unname(sqrt(diag(fit$var))), loglik = fit$loglik[2], times = times)
  # Its curves of several states take Efron's correction in another form than its curves of one.
  call <- fit$call; call$ties <- "breslow"; fit <- eval(call)
  for (stype in 1:2) {
    s <- try(survfit(fit, new, stype = stype), silent = TRUE)  # its exponential fails on some graphs
    if (!inherits(s, "try-error")) result[[c("product", "exponential")[stype]]] <- s$pstate[findInterval(times, s$time), 1, ]
  }
  result
}
out$cox_mgus <- cox(coxph(Surv(start, stop, to) ~ age + sex, mgus, id = id, istate = state),
                    data.frame(age = 70, sex = "M"), c(12, 60, 120, 240))
out$cox_myeloid <- cox(coxph(Surv(start, stop, to) ~ trt, myeloid, id = id, istate = state),
                       data.frame(trt = "B"), c(30, 100, 365, 1500))
out$cox_recovery <- cox(coxph(Surv(start, stop, to) ~ x + arm, recovery, id = id, istate = state),
                        data.frame(x = 0.5, arm = 1), c(1, 2.5, 5, 9))
out$cox_shared <- cox(coxph(list(Surv(start, stop, to) ~ x, "well":"dead" + "ill":"dead" ~ arm / common),
                            recovery, id = id, istate = state), data.frame(x = 0.5, arm = 1), c(1, 2.5, 5, 9))

melanoma <- read_data("melanoma")
melanoma$days <- melanoma$days + seq_len(nrow(melanoma)) / 1000  # timereg breaks ties at random
melanoma$status <- c(1, 0, 2)[melanoma$dc]
times <- c(1000, 2000, 3000)
csc <- CSC(Hist(days, status) ~ age + sex, melanoma)
risk <- predict(csc, data.frame(age = c(40, 70), sex = c(1, 2)), times = times, cause = 1, se = TRUE)
out$absolute_risk <- list(risk = risk$absRisk, se = risk$absRisk.se)
melanoma$male <- factor(melanoma$sex)
mean <- ate(CSC(Hist(days, status) ~ age + male, melanoma), treatment = "male", data = melanoma,
            times = times, cause = 1, verbose = FALSE)
out$standardized <- list(risk = mean$meanRisk$estimate, se = mean$meanRisk$se,
                         difference = mean$diffRisk$estimate, difference_se = mean$diffRisk$se)

km <- survfit(Surv(days, dc != 2) ~ sex, melanoma)
aj <- survfit(Surv(days, factor(status)) ~ 1, melanoma)
out$pseudo <- list(survival = pseudo(km, times)[1:25, ], rmst = pseudo(km, 3000, type = "rmst")[1:25],
                   incidence = pseudo(aj, 2000)[1:25, 2])
melanoma$value <- pseudo(survfit(Surv(days, dc != 2) ~ 1, melanoma), 2000)
out$pseudoreg <- lapply(c(identity = "identity", log = "log", logit = "logit"), function(link) {
  fit <- glm(value ~ sex + age, quasi(link), melanoma, mustart = rep(0.7, 205), epsilon = 1e-15, maxit = 100)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(sandwich::sandwich(fit)))))
})

melanoma$entry <- ifelse(melanoma$id %% 3 == 0, floor(melanoma$days / 4), 0)
additive <- function(fit) lapply(fit[c("cum", "var.cum", "robvar.cum")], function(v) v[findInterval(times, v[, 1]), -1])
out$aalen <- additive(aalen(Surv(days, dc != 2) ~ sex + age, melanoma, n.sim = 0))
out$aalen_late <- additive(aalen(Surv(entry, days, dc != 2) ~ sex + age, melanoma, n.sim = 0))
# With delayed entry it integrates between exits only, so its constant effects are approximate.
fit <- aalen(Surv(days, dc != 2) ~ const(sex) + const(age), melanoma, n.sim = 0)
out$lin_ying <- list(coef = c(fit$gamma), se = sqrt(diag(fit$var.gamma)), robust = sqrt(diag(fit$robvar.gamma)))
fit <- aareg(Surv(time, status) ~ age + sex, read_data("lung"))
out$aareg <- list(last = max(fit$times), total = unname(colSums(fit$coefficient)),
                  z = unname(fit$test.statistic / sqrt(diag(fit$test.var))))
store(out, "multistate")
