// The parts of the layered model. A core's layering has a value at each depth node that the core
// reaches, and all cores' values lie end to end in one vector. Each value starts a piece: the
// core's measurements from that node down to the next, or to the core's end.

/** How many nodes each core reaches: down to the first at or below its deepest measurement. */
array[] int nodes_reached(vector depth, array[] int core_start, vector node_depth) {
  array[size(core_start) - 1] int result = rep_array(1, size(core_start) - 1);
  if (node_depth[1] != 0) {
    reject("node_depth must start at 0, but starts at ", node_depth[1]);
  }
  for (j in 2 : rows(node_depth)) {
    if (!(node_depth[j] > node_depth[j - 1])) {
      reject("node_depth must increase, but does not at node ", j);
    }
    for (core in 1 : size(result)) {
      result[core] += depth[core_start[core + 1] - 1] > node_depth[j - 1];
    }
  }
  return result;
}

/** The first measurement of each piece, and one past the end of the last. A piece may be empty. */
array[] int piece_starts(vector depth, array[] int core_start, vector node_depth,
                         array[] int layering_start) {
  array[layering_start[size(layering_start)]] int result;
  int n = rows(depth);  // Stan 2.39 cannot compile min(i, rows(depth))
  for (core in 1 : (size(core_start) - 1)) {
    int i = core_start[core];
    for (j in layering_start[core] : (layering_start[core + 1] - 1)) {
      while (i < core_start[core + 1]
             && depth[min(i, n)] < node_depth[j - layering_start[core] + 1]) {
        i += 1;
      }
      result[j] = i;
    }
  }
  result[layering_start[size(layering_start)]] = n + 1;
  return result;
}

/**
 * At one core's measurements, the line through `value` at the first nodes, constant below them.
 *
 * @param depth  of all cores
 * @param edge   this core's part of `piece_starts`, one longer than `value`
 */
vector piecewise_linear(vector value, data vector node_depth, data vector depth, array[] int edge) {
  int n = rows(value);
  vector[edge[n + 1] - edge[1]] result;
  for (j in 1 : n) {
    int count = edge[j + 1] - edge[j];
    if (count > 0) {
      real slope = 0;
      if (j < n) {
        slope = (value[j + 1] - value[j]) / (node_depth[j + 1] - node_depth[j]);
      }
      result[(edge[j] - edge[1] + 1) : (edge[j + 1] - edge[1])]
        = value[j] + slope * (segment(depth, edge[j], count) - node_depth[j]);
    }
  }
  return result;
}

/** max(u, 0), rounded to (u + bend)^2 / (4 bend) within `bend` of 0. */
vector ramp(vector u, data real bend) {
  real half_width = fmax(bend, 1e-9);
  vector[rows(u)] past = fmax(u + half_width, 0);
  vector[rows(u)] inside = fmin(past, 2 * half_width);
  return inside .* (past - 0.5 * inside) / (2 * half_width);
}

/** A row of `densification_curves` at some depths, on the logit scale, with its bends rounded. */
vector rounded_logit(row_vector curve, data vector depth, data real bend) {
  vector[rows(depth)] result = curve[1] + curve[2] * depth;
  for (j in 1 : 3) {
    // A bend that lies below every depth adds nothing.
    if (curve[5 + j] - bend <= max(depth)) {
      result += (curve[2 + j] - curve[1 + j]) * ramp(depth - curve[5 + j], bend);
    }
  }
  return result;
}

/**
 * The sum of log P(measurement > 0) over one core with t errors, from each measurement's z, its
 * location over its scale. As in `log_positive_mass` the terms are interpolated between nodes,
 * but only a z below 3 has the core summed in full, since the scatter at a core's top is large.
 */
real log_mass_above_zero(vector z, real nu, array[] int node, data vector weight) {
  real total = 0;
  if (min(z) < 3) {
    return student_t_lcdf(z | nu, 0, 1);
  }
  if (min(z[node]) >= large_z()) {
    return dot_product(weight, log1m(t_tail_series(z[node], nu)));
  }
  for (j in 1 : size(node)) {
    real here = z[node[j]];
    total += weight[j] * (here < large_z() ? student_t_lcdf(here | nu, 0, 1)
                                           : log1m(t_tail_series([here]', nu)[1]));
  }
  return total;
}

/**
 * Each core's layering is multivariate t: one heavy-tailed size for the whole core, times `node_sd`,
 * times a stationary AR(1) along the nodes with correlation r.
 *
 * @param node_of  the node of each value
 * @param start    the position of each core's first value, and one past the last core's end
 * @param below    the other positions, and `above` the one before each
 */
real markov_layering_lpdf(vector layering, vector node_sd, real r, data real dof,
                          array[] int node_of, array[] int start, array[] int above,
                          array[] int below) {
  vector[rows(node_sd)] log_sd = log(node_sd);
  vector[rows(layering)] standard = layering ./ node_sd[node_of];
  vector[rows(layering)] fresh = standard;
  real total = -sum(log_sd[node_of]) - 0.5 * size(below) * log1m(square(r));
  fresh[below] = (standard[below] - r * standard[above]) / sqrt(1 - square(r));
  for (core in 1 : (size(start) - 1)) {
    int n = start[core + 1] - start[core];
    total += lgamma(0.5 * (dof + n)) - lgamma(0.5 * dof) - 0.5 * n * log(dof * pi())
             - 0.5 * (dof + n) * log1p(dot_self(segment(fresh, start[core], n)) / dof);
  }
  return total;
}

/** logit(p) ~ normal(prior[1], prior[2]). */
real logit_normal_lpdf(real p, data vector prior) {
  return normal_lpdf(logit(p) | prior[1], prior[2]) - log(p) - log1m(p);
}

/**
 * M gamma + covariates diag(trend) loading, a row per site.
 *
 * @param site_design  a column of ones, then the covariates
 */
matrix trend_surface(vector gamma, vector trend, data matrix site_design, data matrix loading) {
  if (rows(trend) == 0) {
    return rep_matrix(hierarchical_mean(gamma), rows(site_design));
  }
  return site_design * append_row(hierarchical_mean(gamma), diag_pre_multiply(trend, loading));
}
