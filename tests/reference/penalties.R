# pspline(), ridge() and frailty(df=) in survival; the lasso and the elastic net in glmnet.
source("common.R")
suppressMessages(library(glmnet))
augmented <- function(name) {
  data <- read_data(name)
  row <- seq_len(nrow(data))
  transform(data, whole = 1 + row %% 3, shift = (row %% 5) / 10, fold = row %% 5)
}
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 500, outer.max = 100)
# After a search, R's `theta` is the value that it would have tried next.
used <- function(search) if (is.null(search$history)) search$theta else unname(tail(search$history[, 1], 1))
penalized <- function(data, formula, dist = "cox", ties = "efron", weighted = FALSE) {
  rows <- augmented(data)
  rows$w <- if (weighted) rows$whole else 1
  fit <- if (dist == "cox") coxph(as.formula(formula), rows, weights = w, ties = ties, control = tight)
         else survreg(as.formula(formula), rows, weights = w, dist = dist,
                      control = survreg.control(rel.tolerance = 1e-13, maxiter = 500, outer.max = 100))
  found <- list(data = data, formula = formula, dist = dist, ties = ties, weighted = weighted,
                coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))), loglik = fit$loglik,
                df = unname(fit$df), aic = -2 * fit$loglik[2] + 2 * sum(fit$df),
                theta = unname(sapply(fit$history, used)))
  if (grepl("pspline", formula)) {
    term <- which(fit$pterms > 0)[1]
    at <- fit$assign2[[term]]
    found$tests <- unname(fit$printfun[[1]](coef(fit)[at], fit$var[at, at], fit$var2[at, at],
                                            fit$df[term], fit$history[[1]])$coef)
  }
  if (dist == "cox" && data == "veteran" && !grepl("strata", formula)) {
    curve <- summary(survfit(fit, data.frame(karno = c(5, 50, 110), age = 60, trt = 1, diagtime = 5, celltype = "large")), times = 100)
    found$survival <- list(estimate = c(curve$surv), se = c(curve$std.err))
  }
  found
}
veteran <- function(terms) paste("Surv(time, status) ~", terms)
fits <- list(
  penalized("veteran", veteran("pspline(karno, theta=0.7) + trt")),
  penalized("veteran", veteran("pspline(karno, theta=0.9, nterm=6, degree=2) + pspline(age, theta=0.5) + strata(celltype)"),
            ties = "breslow", weighted = TRUE),
  penalized("veteran", veteran("trt + ridge(age, karno, theta=20)")),
  penalized("veteran", veteran("ridge(age, karno, theta=5000, scale=FALSE) + trt")),
  penalized("heart", "Surv(start, stop, event) ~ pspline(age, theta=0.4, Boundary.knots=c(-20, 10)) + surgery + offset(shift)"),
  penalized("veteran", veteran("pspline(karno, theta=0.7) + trt"), "weibull"),
  penalized("veteran", veteran("pspline(karno, theta=0.7) + trt"), "exponential"),
  penalized("veteran", veteran("ridge(age, karno, theta=20) + trt"), "lognormal", weighted = TRUE)
)
# R stops within 0.1 of the df that it was asked for. The test asks for those that R reached.
by_df <- list(
  penalized("veteran", veteran("pspline(karno, nterm=10, df=4) + pspline(age, nterm=8, df=3) + trt")),
  penalized("veteran", veteran("ridge(age, karno, diagtime, df=2) + celltype")),
  penalized("veteran", veteran("pspline(karno, nterm=8, df=3) + trt"), "weibull")
)
by_aic <- list(penalized("veteran", veteran("pspline(karno, df=0) + trt")),
               penalized("pbc", "Surv(time, status == 2) ~ pspline(bili, df=0) + age"))

frailties <- list()
for (dist in c("gamma", "gaussian")) for (sparse in c(TRUE, FALSE)) {
  fit <- coxph(Surv(time, status) ~ age + sex + frailty(id, dist = dist, df = 10, sparse = sparse),
               read_data("kidney"), control = tight)
  frailties[[length(frailties) + 1]] <- list(dist = dist, sparse = sparse, df = fit$df[3],
    theta = used(fit$history[[1]]), coef = unname(coef(fit)[1:2]), se = sqrt(diag(fit$var))[1:2])
}

# glmnet's Cox model has Breslow's rule for ties. It scales penalty.factor to a mean of 1.
net <- function(data, response, terms, family, alpha, L1_wt, weighted = FALSE, standardize = TRUE,
                unpenalized = character(), strata = NULL, offset = NULL) {
  rows <- if (is.character(data)) augmented(data) else data
  x <- model.matrix(as.formula(paste("~", terms)), rows)[, -1]
  y <- eval(parse(text = response), rows)
  if (!is.null(strata)) y <- stratifySurv(y, rows[[strata]])
  factor <- as.numeric(!colnames(x) %in% unpenalized)
  glmnet.control(epsnr = 1e-13, mxitnr = 500)
  fit <- glmnet(x, y, family, if (weighted) rows$whole, if (!is.null(offset)) eval(parse(text = offset), rows),
                alpha = L1_wt, lambda = alpha * c(4, 2, 1) * mean(factor), standardize = standardize,
                penalty.factor = factor, thresh = 1e-18, maxit = 1e7)
  specials <- c(if (!is.null(strata)) sprintf("strata(%s)", strata), if (!is.null(offset)) sprintf("offset(%s)", offset))
  list(data = if (is.character(data)) data else "wide", family = family, weighted = weighted,
       formula = paste(response, "~", paste(c(terms, specials), collapse = " + ")),
       options = list(alpha = alpha, L1_wt = L1_wt, standardize = standardize, unpenalized = I(unpenalized)),
       coef = unname(as.matrix(coef(fit))[, 3]))
}
# More columns than rows, from a formula that the test repeats.
markers <- outer(1:40, 1:90, function(i, j) sin(i * j + j^2))
colnames(markers) <- paste0("m", 1:90)
wide <- data.frame(time = exp(markers[, 1] - markers[, 2] + cos((1:40)^2)), status = 1:40 %% 4 > 0, markers)
all_markers <- paste(colnames(markers), collapse = " + ")
six <- "trt + karno + diagtime + age + prior + I(karno * age)"
nets <- list(
  net("veteran", "Surv(time, status)", six, "cox", 0.02, 1),
  net("veteran", "Surv(time, status)", six, "cox", 0.05, 0.5, TRUE, unpenalized = "trt", offset = "shift"),
  net("veteran", "Surv(time, status)", six, "cox", 0.3, 0),
  net("veteran", "Surv(time, status)", "trt + karno + diagtime + age + prior", "cox", 0.1, 0.8, standardize = FALSE),
  net("veteran", "Surv(time, status)", six, "cox", 0.02, 1, TRUE, strata = "celltype"),
  net("heart", "Surv(start, stop, event)", "age + year + surgery + transplant", "cox", 0.02, 0.7),
  net("veteran", "status", six, "poisson", 0.02, 1, offset = "log(time)"),
  net("veteran", "status", six, "poisson", 0.05, 0.3, TRUE, unpenalized = "trt", offset = "log(time)"),
  net(wide, "Surv(time, status)", all_markers, "cox", 0.08, 1),
  net(wide, "Surv(time, status)", all_markers, "cox", 0.2, 0.3),
  net(wide, "Surv(time, status)", all_markers, "cox", 0.5, 0),
  net(wide, "as.numeric(status)", all_markers, "poisson", 0.08, 0.9, offset = "log(time)")
)
rows <- augmented("veteran")
x <- model.matrix(as.formula(paste("~", six)), rows)[, -1]
validated <- function(family, y, ...) {
  grid <- 0.5 * 0.8^(0:24)
  cv <- cv.glmnet(x, y, family = family, foldid = rows$fold + 1, lambda = grid, thresh = 1e-16, ...)
  list(family = family, terms = six, alphas = grid, deviance = unname(cv$cvm), se = unname(cv$cvsd), nonzero = unname(cv$nzero),
       min = cv$lambda.min, `1se` = cv$lambda.1se,
       first = glmnet(x, y, family, ...)$lambda[1])
}
# The Cox model has no weights here, because cv.glmnet rescales them anew for each of its deviances.
cv <- list(validated("cox", Surv(rows$time, rows$status)), validated("poisson", rows$status, offset = log(rows$time), weights = rows$whole))
store(list(fits = fits, by_df = by_df, by_aic = by_aic, frailties = frailties, nets = nets, cv = cv,
           glmnet = format(packageVersion("glmnet"))), "penalties")
