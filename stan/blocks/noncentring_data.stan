
  // Partial non-centring, which needs the preconditioner; see functions/noncentring.stan
  int<lower=0> n_processes;                          // 12 and the smoother's, or 0 for none
  matrix<lower=0, upper=1>[n_processes > 0 ? n_sites : 0, n_processes] freedom;
  matrix[n_processes > 0 ? n_sites : 0, n_processes] innovation;
  matrix[n_processes, n_processes] whitening;
