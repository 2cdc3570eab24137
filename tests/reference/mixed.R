# Writes mixed.csv. Run from this folder: Rscript mixed.R
library(lme4)
read <- function(name) read.csv(sprintf("../../data/%s.csv", name))
tight <- glmerControl("bobyqa", tolPwrss = 1e-12)
ticks <- transform(read("grouseticks"), YEAR = factor(YEAR), HEIGHT = (HEIGHT - 450) / 100)
fits <- list(
  slopes = lmer(Reaction ~ Days + (Days | Subject), read("sleepstudy")),
  uncorrelated = lmer(Reaction ~ Days + (Days || Subject), read("sleepstudy")),
  nested = lmer(strength ~ 1 + (1 | batch / cask), read("pastes")),
  crossed = lmer(diameter ~ 1 + (1 | plate) + (1 | sample), read("penicillin")),
  binary = glmer(status == "good" ~ treatment + (1 | subject), read("respiratory"), binomial, control = tight),
  counts = glmer(TICKS ~ YEAR + HEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION), ticks, poisson, control = tight)
)
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  parts <- subset(as.data.frame(VarCorr(fit)), grp != "Residual")
  values <- list(
    llf = logLik(fit), params = fixef(fit), bse = sqrt(diag(vcov(fit))), sigma = sigma(fit),
    components = sort(parts$sdcor), fitted = head(fitted(fit)), zero = head(predict(fit, re.form = NA, type = "response")))
  data.frame(model = name, quantity = rep(names(values), lengths(values)), value = unname(unlist(values)))
})
test <- anova(lmer(Reaction ~ Days + (1 | Subject), read("sleepstudy")), fits$slopes)
rows <- c(rows, list(data.frame(model = "anova", quantity = c("chi2", "df"), value = c(test$Chisq[2], test$Df[2]))))
write.csv(do.call(rbind, rows), "mixed.csv", row.names = FALSE, quote = FALSE)
