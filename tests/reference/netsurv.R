# Net survival and excess hazards of a simulated registry, by relsurv and popEpi.
source("common.R")
suppressMessages({library(relsurv); library(popEpi); library(Epi)})

set.seed(19)
n <- 1000
year <- 365.241  # relsurv's
mortality <- function(age, calendar, sex) exp(-10.3 + 0.095 * age - 0.015 * (calendar - 2000) + 0.4 * (sex == 1))
people <- data.frame(age = round(pmin(pmax(rnorm(n, 66, 13), 20), 92), 2), year = round(runif(n, 2000, 2010), 2),
                     sex = sample(1:2, n, TRUE), stage = sample(1:3, n, TRUE))
now <- mortality(people$age, people$year, people$sex)
other <- log1p(0.08 * rexp(n) / now) / 0.08
cancer <- rweibull(n, 0.8, 14 * exp(-0.02 * (people$age - 66) - 0.3 * (people$stage - 2)))
closing <- 2012 - people$year
people$days <- ceiling(year * pmin(other, cancer, closing))
people$dead <- as.integer(pmin(other, cancer) < closing)
write.csv(people, "data/registry.csv", row.names = FALSE)
people$band <- cut(people$age, c(15, 45, 55, 65, 75, 200), right = FALSE)

# The same rates for both packages, by single years of age and of the calendar.
cells <- expand.grid(agegroup = 0:105, year = 1999:2024, sex = 1:2)
cells$haz <- mortality(cells$agegroup + 0.5, cells$year + 0.5, cells$sex)
alive <- function(s) matrix(exp(-cells$haz[cells$sex == s]), 106)
table <- transrate(alive(1), alive(2), yearlim = c(1999, 2024), int.length = 1)
start <- function(y) as.Date(paste0(floor(y), "-01-01"))
people$date <- start(people$year) + round(people$year %% 1 * as.numeric(start(people$year + 1) - start(people$year)))
people$aged <- people$age * year

times <- c(365, 1096, 1826, 2922)
curve <- function(formula, ...) {
  fit <- rs.surv(formula, people, table, rmap = list(age = aged, year = date, sex = sex), ...)
  found <- summary(fit, times = times)
  list(surv = found$surv, se = found$std.err, lower = found$lower, upper = found$upper)
}
test <- function(formula) c(rs.diff(formula, people, table, rmap = list(age = aged, year = date, sex = sex))$test.stat)
out <- list(times = times)
out$net <- curve(Surv(days, dead) ~ sex, add.times = 1:4400)
out$test <- test(Surv(days, dead) ~ stage)
out$stratified <- test(Surv(days, dead) ~ sex + strata(band))
# survival's survexp takes the potential follow-up as its response.
people$potential <- with(people, ifelse(dead == 1, (max(year + days / 365.25) - year) * 365.25, days))
expected <- function(formula, method) survexp(formula, people, ratetable = table, rmap = list(age = aged, year = date, sex = sex), method = method, times = 1:2922)$surv[times]
out$ederer1 <- expected(~1, "ederer")
out$hakulinen <- expected(potential ~ 1, "hakulinen")
crude <- summary(cmp.rel(Surv(days, dead) ~ 1, people, table, rmap = list(age = aged, year = date, sex = sex), add.times = times),
                 times = times, scale = 1)
out$crude <- list(disease = crude$est[1, ], other = crude$est[2, ], disease_se = sqrt(crude$var[1, ]))

# Esteve's model, with the excess hazard constant in bands of follow-up.
fit <- rsadd(Surv(days, dead) ~ I(age / 10) + factor(stage), people, table, rmap = list(age = aged, year = date, sex = sex),
             int = c(0, 1, 3, 13), control = glm.control(epsilon = 1e-12, maxit = 100))
out$esteve <- list(coef = unname(fit$coefficients), se = unname(sqrt(diag(fit$var))))

# popEpi works in intervals, here of a week or so.
hazards <- setNames(cells, c("age", "per", "sex", "haz"))
weekly <- function(formula, since = 2000, ...) {
  d <- people[people$year + people$days / 365.25 > since, ]
  late <- pmax(since - d$year, 0)
  lexis <- Lexis(entry = list(fot = late, age = d$age + late, per = d$year + late), exit = list(fot = d$days / 365.25),
                 entry.status = 0L, exit.status = d$dead, data = d[c("sex", "band")], notes = FALSE)
  found <- survtab(formula, lexis, breaks = list(fot = 0:260 / 52), pophaz = hazards, relsurv.method = "pp", ...)
  found <- as.data.frame(found)[c(52, 156, 260), ]
  list(surv = found[[grep("^r.pp(.as)?$", names(found))]], se = found[[grep("^SE.r.pp", names(found))]])
}
icss <- tapply(ICSS$ICSS1[-1], cut(ICSS$age[-1], c(15, 45, 55, 65, 75, 200), right = FALSE), sum)
out$popepi <- weekly(Surv(fot, lex.Xst) ~ 1)
out$standardized <- weekly(Surv(fot, lex.Xst) ~ adjust(band), weights = list(band = as.vector(icss)))
out$period <- weekly(Surv(fot, lex.Xst) ~ 1, since = 2006)
out$icss <- ICSS
out$packages <- list(relsurv = format(packageVersion("relsurv")), popEpi = format(packageVersion("popEpi")))
store(out, "netsurv")
