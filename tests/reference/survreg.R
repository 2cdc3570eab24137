# Writes survreg.csv. Run from this folder: Rscript survreg.R
library(survival)
control <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
simulated <- read.csv("survival.csv")
affairs <- read.csv("../../data/affairs.csv")
open <- function(bound) ifelse(is.finite(bound), bound, NA)
fits <- list(
  tobit = survreg(
    Surv(affairs, affairs > 0, type = "left") ~ age + yearsmarried + religiousness + occupation + rating,
    affairs, dist = "gaussian", control = control),
  lognormal = survreg(Surv(time, event) ~ x, simulated, dist = "lognormal", control = control),
  robust = survreg(Surv(time, event) ~ x, simulated, dist = "lognormal", control = control, robust = TRUE),
  interval = survreg(
    Surv(open(lower), open(upper), type = "interval2") ~ x, simulated, dist = "gaussian", control = control)
)
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  values <- list(llf = fit$loglik[2], llnull = fit$loglik[1], beta = coef(fit), scale = fit$scale, cov = vcov(fit))
  data.frame(model = name, quantity = rep(names(values), lengths(values)), value = unname(unlist(values)))
})
write.csv(do.call(rbind, rows), "survreg.csv", row.names = FALSE, quote = FALSE)
