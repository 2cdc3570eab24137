# Rscript peers.R METHOD TRAIN.csv TEST.csv RIGHT_SIDE
# Prints the seconds that the fit took, then each test row's log density.
args <- commandArgs(TRUE)
method <- args[1]
train <- read.csv(args[2], stringsAsFactors = TRUE)
test <- read.csv(args[3], stringsAsFactors = TRUE)
if ("g" %in% names(train)) {
  train$g <- factor(train$g)
  test$g <- factor(test$g, levels(train$g))
}
right <- as.formula(paste("~", args[4]))
suppressMessages(library(if (method == "sscden") "gss" else "mgcv", character.only = TRUE))
set.seed(0)
started <- proc.time()[["elapsed"]]
if (method == "sscden") {
  both <- rbind(train, test)
  domain <- function(v) range(both[[v]]) + c(-0.05, 0.05) * diff(range(both[[v]]))
  type <- list(x1 = list("cubic", domain("x1")), y = list("cubic", domain("y")))
  fit <- sscden(~ x1 * y, ~y, type = type, data = train, ydomain = data.frame(y = domain("y")))
} else {
  formulas <- list(update(right, y ~ .), right, ~1, ~1)
  fit <- if (method == "gaulss") gam(formulas[1:2], data = train, family = gaulss())
         else gam(formulas, data = train, family = shash())
}
seconds <- proc.time()[["elapsed"]] - started
if (method == "sscden") {
  logs <- log(diag(dsscden(fit, test$y, test["x1"])))
} else if (method == "gaulss") {
  p <- predict(fit, test, type = "response")
  logs <- dnorm(test$y, p[, 1], 1 / p[, 2], log = TRUE)
} else {
  p <- predict(fit, test, type = "response")
  sigma <- exp(p[, 2])
  delta <- exp(p[, 4])
  z <- (test$y - p[, 1]) / (sigma * delta)
  w <- delta * asinh(z) - p[, 3]
  logs <- log(cosh(w)) - sinh(w)^2 / 2 - log(2 * pi * (1 + z^2)) / 2 - log(sigma)
}
cat(seconds, logs, sep = "\n")
