  vector<offset=campaign_prior[1]>[n_campaigns] campaign_level;  // log tau^2 at its mean log dx
  vector[n_weighted] eta;
