# Writes acat.json. Run from the project's root: Rscript tests/reference/acat.R
library(VGAM)
data <- read.csv("data/affairs.csv")
fit <- vglm(ordered(rating) ~ age + yearsmarried, acat(parallel = TRUE), data, epsilon = 1e-10)
numbers <- function(x) paste(sprintf("%.12g", x), collapse = ", ")
cat(
  sprintf(
    '{"coef": [%s],\n "se": [%s],\n "llf": %s}\n',
    numbers(coef(fit)), numbers(sqrt(diag(vcov(fit)))), numbers(logLik(fit))
  ),
  file = "tests/reference/acat.json"
)
