// The parts of the melt model that follow from the climate alone, and the density of its field m.

/** Herron and Langway's (1980) slopes of the logit, in 1/m, above and below 550 kg/m3. */
vector herron_langway_slopes(real temperature, real smb) {
  real RT = gas_constant() * temperature;
  return ice_density() * [11 * exp(-10160 / RT), 575 * exp(-21400 / RT) / sqrt(smb)]';
}

/** The logit of their curve's share of ice density, which is 350 kg/m3 at the surface. */
real herron_langway_logit(real depth, vector slope) {
  real top = logit(0.35 / ice_density());
  real bend = (logit(0.55 / ice_density()) - top) / slope[1];
  return top + slope[1] * fmin(depth, bend) + slope[2] * fmax(depth - bend, 0);
}

/** q over sqrt(Fbar (1 - Fbar)), in g/cm3: the room for ice that their curve leaves. */
real room_for_ice(real depth, vector slope) {
  return ice_density() * inv_logit(-herron_langway_logit(depth, slope)) * -expm1(-depth);
}

/** sqrt(Fbar (1 - Fbar)), from the logit of Fbar. */
vector ice_variation(vector logit_value) {
  return 0.5 ./ cosh(0.5 * logit_value);
}

/**
 * h: how long after 1995 the ice at this depth froze, in units of 20 years. Its age follows a
 * fixed law, and starts 2 m down, where meltwater refreezes.
 */
real recency(real depth, real smb, real year) {
  real u = fmax(depth - 2, 0);
  return fmax(year - (0.85 * u + 12.6 * expm1(-u / 30)) / smb - 1995, 0) / 20;
}

/** The last of the rising `nodes` that is not beyond x, or the first. */
int node_before(real x, vector nodes) {
  int found = 1;
  for (j in 2 : rows(nodes)) {
    found += nodes[j] <= x;
  }
  return found;
}

/** How far x lies from that node to the next, from 0 to 1. It is 0 beyond the last. */
real share_to_next(real x, vector nodes) {
  int j = node_before(x, nodes);
  if (j == rows(nodes)) {
    return 0;
  }
  return fmax(x - nodes[j], 0) / (nodes[j + 1] - nodes[j]);
}

/** The log density of one field ~ normal(0, sigma^2 R), from its scatter; see scatter.stan. */
real field_log_density(matrix scatter, int n, real sigma) {
  return -0.5 * (scatter[1, 1] / square(sigma) + scatter[2, 2] + n * log(2 * pi())) - n * log(sigma);
}
