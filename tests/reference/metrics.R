# Validation of given risks, by riskRegression's Score, survival's concordance and glm.
source("common.R")
suppressMessages({library(riskRegression); library(prodlim)})

validated <- function(time, status, risks, at) {
  d <- data.frame(time, status, risk = risks[[1]])
  competing <- max(status) > 1
  score <- Score(risks, Hist(time, status) ~ 1, d, times = at, cause = 1, summary = "ipa", plots = "ROC")
  found <- list(auc = score$AUC$score[, c("AUC", "se")], auc_difference = score$AUC$contrasts[, c("delta.AUC", "se")],
                brier = score$Brier$score[, c("Brier", "se", "IPA")], brier_difference = score$Brier$contrasts[3, c("delta.Brier", "se")],
                roc = score$ROC$plotframe[model == "a", c("risk", "TPR", "FPR")])
  curve <- summary(survfit(Surv(time, factor(status, 0:max(status))) ~ 1, d), times = at)
  found$observed <- c(curve$pstate[2], curve$std.err[2])
  censoring <- prodlim(Hist(time, status > 0) ~ 1, d, reverse = TRUE)
  followed <- stepfun(censoring$time, c(1, censoring$surv))
  d$ipcw <- ifelse(time > at, 1 / followed(at), (status > 0) / followed(time - 1e-3))
  found$slope <- coef(glm(I(status == 1 & time <= at) ~ log(-log(1 - risk)), quasibinomial("cloglog"), d, ipcw,
                          control = list(epsilon = 1e-14, maxit = 100)))[[2]]
  c_index <- function(fit) c(fit$concordance, sqrt(fit$var))
  if (competing) {
    d$id <- seq_len(nrow(d))
    long <- finegray(Surv(time, factor(status)) ~ ., d, etype = "1")
    found$harrell <- c_index(concordance(Surv(fgstart, fgstop, fgstatus) ~ risk, long, weights = fgwt, cluster = id, reverse = TRUE, ymax = at))
  } else for (kind in c("harrell", "uno"))
    found[[kind]] <- c_index(concordance(Surv(time, status) ~ risk, d, reverse = TRUE, ymax = at, timewt = if (kind == "uno") "n/G2" else "n"))
  found
}

gbsg <- read_data("gbsg")
mgus <- read_data("mgus2")
melanoma <- read_data("melanoma")
weibull <- survreg(Surv(days, dc != 2) ~ sex + thick, melanoma)
store(list(
  gbsg = with(gbsg, validated(rfstime, status, list(a = (nodes + 4) / (nodes + 12), b = 0.6 - 0.04 * log1p(pgr)), 1826)),
  mgus = with(mgus, validated(ifelse(pstat == 1, ptime, futime), ifelse(pstat == 1, 1, 2 * death),
                              list(a = (130 - age) / 900, b = 0.05 + 0.02 * (sex == "F")), 120)),
  weibull = with(concordance(weibull), c(concordance, sqrt(var))),
  riskRegression = format(packageVersion("riskRegression"))
), "metrics")
