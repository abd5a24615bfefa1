# mgcv's single-index recipe (?single.index) for a binary outcome: nlm moves the index, and gam
# refits the link for each trial. To spare it steps, it starts at the logit and searches in units
# of the logit's standard errors. Prints its CPU seconds, then the normalised coefficients.
suppressMessages(library(mgcv))
table <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
y <- table[, 1]
x <- table[, -1]
started <- proc.time()

logit <- suppressWarnings(glm(y ~ x, family = binomial))
slopes <- coef(logit)[-1]
start <- slopes[-1] / slopes[1]
ratios <- cbind(-start, diag(length(start))) / slopes[1]
units <- t(chol(ratios %*% vcov(logit)[-1, -1] %*% t(ratios)))
coefficients <- function(step) c(1, start + units %*% step)

criterion <- function(step) {
  alpha <- coefficients(step)
  index <- x %*% alpha / sqrt(sum(alpha^2))
  suppressWarnings(gam(y ~ s(index, bs = "cr", k = 10), family = binomial, method = "ML")$gcv.ubre)
}
# The criterion is then near half the squared step, so it stops within 0.02 standard errors.
at_start <- criterion(0 * start)
found <- nlm(function(step) criterion(step) - at_start, 0 * start,
             hessian = TRUE, ndigit = 8, gradtol = 0.02, steptol = 0.005)
cat(sum((proc.time() - started)[1:2]), coefficients(found$estimate), "\n")
