# Times one case with R: Rscript peers.R CASE FOLDER LOOPS. The folder has a file for each column.
suppressMessages(library(survival))
args <- commandArgs(TRUE)
files <- list.files(args[2], full.names = TRUE)
data <- as.data.frame(setNames(lapply(files, function(f) readBin(f, "double", file.size(f) / 8)), basename(files)))
if (args[1] == "statefit") {
  data$state <- c("ill", "well")[data$state + 1]
  data$to <- factor(c("dead", "ill", "none")[data$to + 1], c("none", "ill", "dead"))
} else data$region <- c("east", "mid", "north", "south", "west")[data$region + 1]

numeric <- paste0("x", 1:8, collapse = " + ")
model <- function(response, more = "") as.formula(paste(response, "~", numeric, "+ region", more))
estimates <- function(fit, at = seq_along(coef(fit))) c(coef(fit)[at], sqrt(diag(vcov(fit)))[at])
cox <- function() estimates(coxph(model("Surv(time, event)"), data))
ages <- seq(30, 85, 5); periods <- seq(1980, 2020, 5)
if (args[1] == "validate") suppressMessages(library(riskRegression))
if (args[1] == "check_ph") fit <- coxph(model("Surv(time, event)"), data, x = TRUE)
if (startsWith(args[1], "scan")) {
  markers <- paste0("m", 0:9)  # of 400: the time is scaled below
  covariates <- model.matrix(model(""), data)[, -1]
  y <- Surv(data$time, data$event)
}
if (args[1] == "netsurv") {
  alive <- matrix(exp(-exp(0:99 / 11 - 10)), 100, 55)
  rates <- relsurv::transrate(alive, alive, yearlim = c(1970, 2024), int.length = 1)
  data <- transform(data, age = age * 365.241, year = as.Date("1970-01-01") + round((year - 1970) * 365.25), sex = 1)
}

run <- switch(args[1],
  cox = , untied = , small = cox,
  strata = function() estimates(coxph(model("Surv(entry, time, event)", "+ strata(site)"), data)),
  clusters = function() estimates(coxph(model("Surv(entry, time, event)", "+ strata(site) + cluster(family)"), data)),
  full = function() {
    fit <- coxph(model("Surv(time, event)"), data)
    c(fit$concordance[["concordance"]], fit$residuals[1])
  },
  svycoxph = function() {
    design <- survey::svydesign(~psu, strata = ~site, weights = ~w, data = data, nest = TRUE)
    estimates(survey::svycoxph(model("Surv(time, event)"), design))
  },
  lasso = , `lasso wide` = function() {
    x <- as.matrix(data[grep("^m[0-9]+$", names(data))])
    min(glmnet::cv.glmnet(x, Surv(data$time, data$event), family = "cox", foldid = (seq_len(nrow(x)) - 1) %% 10 + 1)$cvm)
  },
  scan = , `scan score` = , `scan missing` = , `scan score missing` = function()
    sapply(markers, function(m) coef(coxph(model("Surv(time, event)", paste("+", m)), data))[[m]]),
  `scan coxph.fit` = function() sapply(markers, function(m)
    coxph.fit(cbind(covariates, data[[m]]), y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)$coefficients[[13]]),
  validate = function() {
    score <- riskRegression::Score(list(data$risk), Surv(time, event) ~ 1, data, times = 2000, summary = "ipa", contrasts = FALSE)
    both <- lapply(c("n", "n/G2"), function(w) concordance(Surv(time, event) ~ risk, data, reverse = TRUE, ymax = 2000, timewt = w))
    c(sapply(both, coef), score$AUC$score$AUC, score$Brier$score$Brier[2], score$Brier$score$IPA[2], sqrt(sapply(both, vcov)))
  },
  km = function() with(survfit(Surv(time, event) ~ region, data), c(surv[1001], lower[1001])),
  statefit = function() {
    fit <- survfit(Surv(start, stop, to) ~ 1, data, id = id, istate = state)
    at <- cbind(findInterval(2000, fit$time), match(c("well", "ill", "dead"), fit$states))
    c(fit$pstate[at], fit$std.err[at])
  },
  netsurv = function() with(summary(relsurv::rs.surv(Surv(time, event) ~ 1, data, rates), times = 1826), c(surv, std.err)),
  logrank = function() survdiff(Surv(time, event) ~ region, data)$chisq,
  weibull = function() estimates(survreg(model("Surv(time, event)"), data), 1:9),
  clogit = function() estimates(clogit(as.formula(paste("case ~", numeric, "+ strata(set)")), data)),
  check_ph = function() cox.zph(fit)$table[, "chisq"],
  tt = function() estimates(coxph(model("Surv(time, event)", "+ tt(x1)"), data, tt = function(x, t, ...) x * log(t))),
  pyears = function() {
    table <- pyears(Surv(years, event) ~ tcut(age, ages) + tcut(year, periods) + region, data, scale = 1)
    c(sum(table$pyears), max(table$pyears), max(table$event))
  },
  poisson = function() {
    rows <- with(data, data.frame(a = age, b = age + years, born = year - age, event, region))
    rows <- survSplit(Surv(a, b, event) ~ ., rows, cut = ages, episode = "band")
    rows <- transform(rows, a = a + born, b = b + born)
    rows <- survSplit(Surv(a, b, event) ~ ., rows[rows$b > rows$a, ], cut = periods, episode = "period")
    fit <- glm(event ~ factor(band) + factor(period) + region + offset(log(b - a)), poisson, rows)
    estimates(fit, length(coef(fit)) - 3:0)
  })

loops <- as.integer(args[3]); times <- c()
while (length(times) < 5 && sum(times) < (if (length(times) == 1) 30 else 10))
  times <- c(times, system.time(for (k in seq_len(loops)) answer <- run())[["elapsed"]])
if (startsWith(args[1], "scan")) times <- times * 400 / length(markers)
if (startsWith(args[1], "scan score")) answer <- sapply(markers, function(m) {
  known <- data[!is.na(data[[m]]), ]
  null <- c(coef(coxph(model("Surv(time, event)"), known)), 0)
  pchisq(coxph(model("Surv(time, event)", paste("+", m)), known, init = null, iter.max = 0)$score, 1, lower.tail = FALSE)
})
cat(sprintf('{"seconds": %g, "answer": [%s]}\n', min(times) / loops, paste(sprintf("%.15g", answer), collapse = ", ")))
