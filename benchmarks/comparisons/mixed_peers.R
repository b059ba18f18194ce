# Fit a logistic mixed model with lme4 and glmmTMB. Usage: Rscript THIS DATA.csv REPEATS
# The file has the columns y, group, x1, x2, ... and z1, z2, ...
# Each line of output is: method; median seconds; log likelihood; fixed effects; covariance.

arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
data$group <- factor(data$group)
terms <- function(letter) {
  paste(c(0, grep(paste0("^", letter, "[0-9]"), names(data), value = TRUE)), collapse = "+")
}
formula <- as.formula(sprintf("y ~ %s + (%s | group)", terms("x"), terms("z")))

report <- function(name, package, fit, part = identity) {
  if (!requireNamespace(package, quietly = TRUE)) return(invisible())
  seconds <- c()
  for (i in seq_len(as.integer(arguments[2]))) {
    seconds[i] <- system.time(model <- suppressWarnings(fit()))[["elapsed"]]
  }
  numbers <- list(
    median(seconds), logLik(model), part(nlme::fixef(model)), part(nlme::VarCorr(model))$group
  )
  cat(name, sapply(numbers, paste, collapse = " "), sep = ";")
  cat("\n")
}

report("lme4", "lme4", function() lme4::glmer(formula, data, binomial))
report("glmmTMB", "glmmTMB", function() glmmTMB::glmmTMB(formula, data, binomial), function(x) x$cond)
if (!"z2" %in% names(data)) {
  report("lme4, 50 nodes", "lme4", function() lme4::glmer(formula, data, binomial, nAGQ = 50))
}
