# Writes means.csv. Run from this folder: Rscript means.R
library(MASS)
control <- glm.control(epsilon = 1e-13, maxit = 200)
quine <- read.csv("../../data/quine.csv")
houses <- read.csv("../../data/houses.csv")
counts <- glm.nb(Days ~ Eth + Sex + Age + Lrn, quine, control = control)
prices <- glm(price ~ log(lotsize) + bedrooms, Gamma("log"), houses, control = control)
k <- gamma.shape(prices, it.lim = 100, eps.max = 1e-12)$alpha
found <- list(
  quine = c(coef(counts), dispersion = -log(counts$theta), llf = counts$twologlik / 2),
  houses = c(
    coef(prices), dispersion = log(k),
    llf = sum(dgamma(houses$price, k, k / fitted(prices), log = TRUE)))
)
table <- data.frame(
  model = rep(names(found), lengths(found)), quantity = unlist(lapply(found, names)),
  value = unname(unlist(found)))
write.csv(table, "means.csv", row.names = FALSE, quote = FALSE)
