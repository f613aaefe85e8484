// The function that takes most of the melt model's time. This is its definition; the C++ kernel
// computes the same value and gradient.

/**
 * The log likelihood of all cores: t, truncated below at 0. Densities, `layering`, `tau` and
 * `scale_floor` are in g/cm3.
 *
 * @param curves    from `densification_curves`
 * @param melt      m at each site, and `melt_rise` m_t
 * @param ice_sd    s_ice sqrt(Fbar (1 - Fbar)) at each site
 * @param bias      g of each core's campaign
 * @param sections  a row for each section, and `between` a column: see blocks/melt_prepare.stan
 */
real melt_log_likelihood(matrix curves, vector departure, vector melt, real melt_rise,
                         vector ice_sd, vector bias, vector layering, vector tau,
                         real surface_scatter, real fade_m, real nu, data matrix sections,
                         array[,] int between, array[] int site, array[] int core_start,
                         data real bend_m, data real scale_floor) {
  int n_obs = rows(sections);
  vector[n_obs] c = departure[between[1]] .* (1 - col(sections, 3))
                    + departure[between[2]] .* col(sections, 3);
  vector[n_obs] location = layering[between[3]] .* (1 - col(sections, 4))
                           + layering[between[4]] .* col(sections, 4);
  vector[n_obs] scale;
  vector[n_obs] z;
  real total;
  for (core in 1 : size(site)) {
    int first = core_start[core];
    int last = core_start[core + 1] - 1;
    int n = last - first + 1;
    int s = site[core];
    vector[n] air_in_firn
      = inv_logit(-rounded_logit(curves[s], sections[first : last, 2], bend_m) - c[first : last]);
    vector[n] ice_fraction
      = inv_logit(melt[s] + melt_rise * sections[first : last, 5]) .* sections[first : last, 6];
    vector[n] site_density = ice_density() * (1 - (1 - ice_fraction) .* air_in_firn);
    vector[n] own = segment(location, first, n) + (1 + bias[core]) * site_density;
    vector[n] firn_sd = tau[core] * (1 + surface_scatter * exp(-sections[first : last, 2] / fade_m));
    location[first : last] = own;
    scale[first : last]
      = sqrt(square(scale_floor) + (square(firn_sd) + square(ice_sd[s] * sections[first : last, 7]))
                                   .* sections[first : last, 8]);
  }
  total = student_t_lpdf(col(sections, 1) | nu, location, scale);

  // The truncation, of which only the far tail is quick to compute
  z = location ./ scale;
  total -= sum(log1m(t_tail_series(fmax(z, large_z()), nu)));
  for (i in 1 : n_obs) {
    if (z[i] < large_z()) {
      total += log1m(t_tail_series([large_z()]', nu)[1]) - student_t_lcdf(z[i] | nu, 0, 1);
    }
  }
  return total;
}
