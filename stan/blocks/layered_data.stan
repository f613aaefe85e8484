  // Sites
  int<lower=1> n_sites;
  matrix<lower=0>[n_sites, n_sites] distance;        // km, great circle
#include blocks/layered_survey_data.stan
