# Writes transformation.csv. Run from this folder: Rscript transformation.R
library(survival)
read <- function(name) read.csv(sprintf("../../data/%s.csv", name))
housing <- read("housing")
housing$Sat <- ordered(housing$Sat, c("Low", "Medium", "High"))
tight <- list(reltol = 1e-15, maxit = 2000)
cumulative <- function(link, ...) {
  ordinal::clm(Sat ~ Infl + Type + Cont, ..., data = housing, weights = Freq, link = link, gradTol = 1e-10)
}
fits <- list(
  gbsg = coxph(Surv(rfstime, status) ~ hormon + nodes, read("gbsg")),
  colon = coxph(Surv(time, status) ~ rx + node4, read("colon")),
  lung = coxph(Surv(time, status == max(status)) ~ age + sex, read("lung")),
  myeloma = coxph(Surv(entry, futime, death) ~ year, read("myeloma")),
  polr = MASS::polr(Sat ~ Infl + Type + Cont, housing, weights = Freq, Hess = TRUE, control = tight),
  cloglog = cumulative("cloglog"),
  scaled = cumulative("probit", scale = ~Cont)
)
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  values <- list(params = c(coef(fit), if (name == "polr") fit$zeta), bse = sqrt(diag(vcov(fit))), llf = c(logLik(fit)))
  data.frame(model = name, quantity = rep(names(values), lengths(values)), value = unname(unlist(values)))
})
write.csv(do.call(rbind, rows), "transformation.csv", row.names = FALSE, quote = FALSE)
