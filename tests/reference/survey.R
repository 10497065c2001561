# R's survey package on a simulated survey, which this script writes to data/survey.csv.
source("common.R")
suppressMessages(library(survey))
set.seed(17)
units <- data.frame(stratum = rep(1:8, c(2, 2, 3, 4, 2, 5, 3, 3)))
units$psu <- ave(units$stratum, units$stratum, FUN = seq_along)  # numbered within strata
units$effect <- rnorm(nrow(units), sd = 0.3) + units$stratum / 8
d <- units[rep(seq_len(nrow(units)), sample(15:35, nrow(units), TRUE)), ]
n <- nrow(d)
d$x <- round(rnorm(n) + d$effect, 2)
d$g <- sample(c("a", "b", "c"), n, TRUE)
d$k <- rbinom(n, 1, plogis(d$effect - 0.5))
d$w <- round(300 * exp(0.4 * d$x + rnorm(n, sd = 0.3)))
life <- rexp(n, exp(0.4 * d$x + 0.3 * d$k + d$effect) / 25)
limit <- runif(n, 4, 20)
d$time <- ceiling(pmin(life, limit) * 50) / 50
d$event <- as.integer(life <= limit)
d$status <- d$event * sample(1:2, n, TRUE)
d$z <- ifelse(runif(n) < 0.1 | (d$stratum == 6 & d$psu == 2), NA, round(rnorm(n), 2))
d$size <- 6 + d$stratum
d$untied <- d$time + seq_len(n) / 1e5  # svylogrank takes ties by Efron's rule, and survdiff not
d$alone <- ifelse(d$stratum == 6 & d$psu == 5, 9, d$stratum)
d$effect <- NULL
write.csv(d, "data/survey.csv", row.names = FALSE, quote = FALSE, na = "")

design <- function(ids = ~psu, strata = ~stratum, ...)
  svydesign(ids, strata = strata, weights = ~w, data = d, nest = TRUE, ...)
whole <- design()
domain <- subset(whole, x > 0.9 & !(stratum == 4 & psu < 3) & stratum != 1)
designs <- list(whole = whole, domain = domain, fpc = design(fpc = ~size),
                strata = design(~1), weights = design(~1, NULL), psu = design(~interaction(stratum, psu), NULL))
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
fitted <- function(fit) list(coef = unname(coef(fit)), cov = matrix(vcov(fit), length(coef(fit))))
results <- list()
results$designs <- lapply(designs, function(s) list(
  df = degf(s),
  cox = fitted(svycoxph(Surv(time, event) ~ x + g, s, control = tight)),
  missing = fitted(svycoxph(Surv(time, event) ~ x + z + strata(k), s, control = tight)),
  poisson = fitted(svyglm(event ~ x + g + offset(log(time)), s, family = quasipoisson,
                          control = glm.control(1e-14))),
  weibull = local({
    fit <- svysurvreg(Surv(time, event) ~ x + g, s, control = survreg.control(rel.tolerance = 1e-13))
    list(coef = unname(c(coef(fit), log(fit$scale))), cov = unname(fit$var))
  }),
  logrank = unname(svylogrank(Surv(untied, event) ~ factor(g), s, method = "large")[[2]][1]),
  rates = local({
    r <- svyby(~event, ~g, s, svyratio, denominator = ~time)
    list(rate = unname(coef(r)), se = unname(SE(r)))
  })
))
results$lonely <- sapply(c("certainty", "remove", "adjust", "average"), simplify = FALSE, function(rule) {
  options(survey.lonely.psu = rule)
  fitted(svycoxph(Surv(time, event) ~ x + g, design(strata = ~alone), control = tight))
})

# Person-periods, for the discrete-time model; nobody is censored inside the first interval.
periods <- survSplit(Surv(pmin(time, 4), event & time <= 4) ~ ., d, cut = 2, episode = "period",
                     end = "stop", event = "died")
results$discrete <- fitted(svyglm(
  died ~ 0 + factor(period) + x, family = quasibinomial, control = glm.control(1e-14),
  svydesign(~psu, strata = ~stratum, weights = ~w, data = periods, nest = TRUE)))

# Replicates, each refitted. The test makes the same weights from these multipliers of each unit.
d$pair <- (d$psu - 1) %% 2
pairs <- design(~pair)
replicated <- list(jackknife = as.svrepdesign(whole, "JKn"), brr = as.svrepdesign(pairs, "BRR"),
                   fay = as.svrepdesign(pairs, "Fay", fay.rho = 0.5),
                   bootstrap = as.svrepdesign(whole, "subbootstrap", replicates = 50))
times <- c(2, 5, 10)
refitted <- function(s, f) withReplicates(s, function(w, data) { data$v <- w; f(data[w > 0, ]) })
results$replicates <- lapply(replicated, function(s) list(
  multipliers = unname(as.matrix(weights(s, "replication"))[!duplicated(d[c("stratum", "psu")]), ]),
  scale = s$scale * s$rscales, df = degf(s),
  cox = fitted(refitted(s, function(x) coef(coxph(Surv(time, event) ~ x + g, x, weights = v, robust = FALSE)))),
  total = c(vcov(svytotal(~event, s)))
))
jackknife <- function(f) {
  r <- refitted(replicated$jackknife, f)
  list(estimate = unname(c(coef(r))), se = unname(SE(r)))
}
results$jackknife <- list(
  survival = jackknife(function(x) summary(survfit(Surv(time, event) ~ k, x, weights = v), times)$surv),
  rmst = jackknife(function(x)
    unname(diff(summary(survfit(Surv(time, event) ~ k, x, weights = v), rmean = 10)$table[, "rmean"]))),
  incidence = jackknife(function(x) c(summary(survfit(Surv(time, factor(status)) ~ 1, x, weights = v), times)$pstate[, -1])),
  predicted = jackknife(function(x) {
    fit <- coxph(Surv(time, event) ~ x + k, x, weights = v, model = TRUE)
    summary(survfit(fit, data.frame(x = 1, k = 1), se.fit = FALSE), times)$surv
  })
)

# survival's own rule for id=.
cgd <- read_data("cgd")
results$id <- lapply(list(recurrent = cgd, first = subset(cgd, enum == 1)), function(x)
  fitted(coxph(Surv(tstart, tstop, status) ~ treat + age, x, id = id, control = tight)))
results$survey <- format(packageVersion("survey"))
store(results, "survey")
