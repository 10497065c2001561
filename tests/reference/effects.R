# Dose-response curves by rms, interaction by epiR, and Rubin's rules by mice and mitml.
source("common.R")
suppressMessages({library(rms); library(epiR); library(mice)})
out <- list()

# The knots of rcs(), also for few rows, few values and heaps.
pbc <- read_data("pbc")
columns <- list(age = pbc$age, bili = pbc$bili, few_rows = pbc$age[1:40],
                low_heap = pmax(pbc$age, 45), both_heaps = pmin(pmax(pbc$age, 40), 62),
                small_heap = pmax(pbc$age[1:120], 48), rounded = round(pbc$age / 8),
                inner_heap = ifelse(pbc$age > 40 & pbc$age < 60, 50, pbc$age))
out$knots <- lapply(columns, function(x) lapply(c(`3` = 3, `4` = 4, `5` = 5, `7` = 7), function(k)
  suppressWarnings(rcspline.eval(x, nk = k, knots.only = TRUE))))

curve <- function(fit, a, b) {
  found <- rms::contrast(fit, a, b)
  list(ratio = exp(found$Contrast), lower = exp(found$Lower), upper = exp(found$Upper))
}
tests <- function(fit, rows) unname(unclass(anova(fit))[rows, 1:2])
pbc_ranges <- datadist(pbc); options(datadist = "pbc_ranges")
ages <- c(25, 35, 50, 60, 85)
fit <- cph(Surv(time, status == 2) ~ rcs(age, 4) + sex, pbc, eps = 1e-9, tol = 1e-12)
out$spline <- c(curve(fit, list(age = ages), list(age = 50)),
                list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), tests = tests(fit, 1:2)))
fit <- cph(Surv(time, status == 2) ~ rcs(log(bili)) + age, pbc, eps = 1e-9, tol = 1e-12)
out$log <- c(curve(fit, list(bili = c(0.5, 2, 10)), list(bili = 1)), list(tests = tests(fit, 1:2)))
fit <- cph(Surv(time, status == 2) ~ rcs(age, c(35, 50, 65)) * sex, pbc, eps = 1e-9, tol = 1e-12)
out$modified <- list(f = curve(fit, list(age = ages, sex = "f"), list(age = 50, sex = "f")),
                     m = curve(fit, list(age = ages, sex = "m"), list(age = 50, sex = "m")),
                     tests = tests(fit, c(1, 3)))

melanoma <- transform(read_data("melanoma"), male = sex - 1, ulcer = 2 - ulc)
fit <- coxph(Surv(days, dc != 2) ~ male * ulcer + age, melanoma, eps = 1e-14, toler.chol = 1e-15)
out$interaction <- lapply(epi.interaction(fit, c(1, 2, 4), "product"), function(row) unname(unlist(row)))

# mice's own imputations are stored, so that the pooling can be compared exactly.
pbc <- transform(pbc, death = as.numeric(status == 2), stage = factor(stage), hepato = factor(hepato))
pbc$cumhaz <- nelsonaalen(pbc, time, death)
used <- pbc[c("age", "chol", "copper", "hepato", "stage", "death", "cumhaz")]
fits_of <- function(imputed, formula) lapply(complete(imputed, "all"), function(rows)
  coxph(formula, cbind(rows, time = pbc$time), model = TRUE))
full <- Surv(time, death) ~ age + chol + copper + hepato + stage
imputed <- mice(used, m = 5, seed = 1, printFlag = FALSE)
fits <- fits_of(imputed, full)
pooled <- pool(as.mira(fits))
table <- summary(pooled, conf.int = TRUE)
joint <- function(m, df) {
  test <- mitml::testConstraints(qhat = sapply(fits[1:m], coef), uhat = simplify2array(lapply(fits[1:m], vcov)),
                                 constraints = c("stage2", "stage3", "stage4"), method = "D1", df.com = df)
  unname(test$test[1, 1:4])
}
out$imputed <- lapply(imputed$imp[c("chol", "copper", "hepato", "stage")],
                      function(values) unname(sapply(values, function(v) as.numeric(as.character(v)))))
out$pooled <- list(coef = table$estimate, se = table$std.error, df = table$df, pvalue = table$p.value,
                   lower = table$`2.5 %`, upper = table$`97.5 %`, fmi = pooled$pooled$fmi,
                   stage = joint(5, pooled$pooled$dfcom[1]), stage_large = joint(5, NULL), stage_two = joint(2, NULL))
out$cumhaz <- pbc$cumhaz[1:20]

# With many imputations, two implementations of chained equations must nearly agree.
table <- summary(pool(as.mira(fits_of(mice(used, m = 100, seed = 2, printFlag = FALSE), full))))
out$many <- list(coef = table$estimate, se = table$std.error)
out$packages <- sapply(c("rms", "epiR", "mice", "mitml"), function(name) format(packageVersion(name)), simplify = FALSE)
store(out, "effects")
