#include functions/layout.stan
#include functions/densification.stan
#include functions/projection.stan
#include functions/truncation.stan
#include functions/engine.stan
#include functions/spatial.stan
#include functions/scales.stan
