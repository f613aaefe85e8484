// The smoother, projected off the span of the four stages on one core's depths:
//   logit(mu / rho_ice) = alpha + Z s + (H beta - Z c),   c = (Z'Z + ridge I)^-1 Z'H beta.
// Z's columns are the metres spent in each stage. The ridge keeps the projection continuous
// when a critical depth crosses the core's last measurement.

/** Z: a row per depth, a column per stage. */
matrix stage_thickness(data vector depth, row_vector critical_depth) {
  matrix[rows(depth), 4] Z;
  for (i in 1 : rows(depth)) {
    real above = 0;
    for (stage in 1 : 3) {
      real reached = fmin(depth[i], critical_depth[stage]);
      Z[i, stage] = reached - above;
      above = reached;
    }
    Z[i, 4] = depth[i] - above;
  }
  return Z;
}

/** The logit of mean density by a literal QR of Z stacked on sqrt(ridge) I: the definition. */
vector core_logit_qr(row_vector curve, vector beta, data vector depth, data matrix basis,
                     data real ridge) {
  int n = rows(depth);
  matrix[n, 4] Z = stage_thickness(depth, curve[6 : 8]);
  matrix[n, 4] Q = qr_thin_Q(append_row(Z, diag_matrix(rep_vector(sqrt(ridge), 4))))[1 : n];
  vector[n] smoother = basis * beta;
  return curve[1] + Z * curve[2 : 5]' + smoother - Q * (Q' * smoother);
}

/** The last of rows `first` to `last` whose depth is at most `limit`; `first - 1` if none is. */
int last_above(data matrix design, int first, int last, real limit) {
  int low = first - 1;
  int high = last;
  while (low < high) {
    int middle = (low + high + 1) %/% 2;
    if (design[middle, 2] <= limit) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

/**
 * The same logit for rows `first` to `last`. Within a stage Z is linear in depth, so Z'Z and
 * Z'H come from running sums, and the projection costs the same however long the core is.
 *
 * @param design   a row per measurement: 1, depth, then the basis H
 * @param running  from `running_sums`
 */
vector core_logit(row_vector curve, vector beta, data matrix design, data matrix running,
                  int first, int last, data real ridge) {
  int width = cols(design);
  array[5] int edge = {first - 1, last_above(design, first, last, curve[6]),
                       last_above(design, first, last, curve[7]),
                       last_above(design, first, last, curve[8]), last};
  // In stage m a row of Z is origin[m], plus depth in column m.
  matrix[4, 4] origin = [[0, 0, 0, 0],
                         [curve[6], -curve[6], 0, 0],
                         [curve[6], curve[7] - curve[6], -curve[7], 0],
                         [curve[6], curve[7] - curve[6], curve[8] - curve[7], -curve[8]]];
  vector[4] slope = curve[2 : 5]';
  vector[4] intercept;
  vector[last - first + 1] result;
  if (width > 2) {
    matrix[4, 2 * width] sums = rep_matrix(0, 4, 2 * width);
    matrix[4, 4] cross;
    matrix[4, 4] ZZ;
    vector[4] Zu;
    for (m in 1 : 4) {
      if (edge[m] >= first) {
        sums[m] = (col(running, edge[m + 1]) - col(running, edge[m]))';
      } else if (edge[m + 1] >= first) {
        sums[m] = col(running, edge[m + 1])';
      }
    }
    cross = diag_pre_multiply(col(sums, 2), origin);
    ZZ = origin' * diag_pre_multiply(col(sums, 1), origin) + cross + cross';
    Zu = origin' * (block(sums, 1, 3, 4, width - 2) * beta)
         + block(sums, 1, width + 3, 4, width - 2) * beta;
    slope -= add_diag(ZZ, col(sums, width + 2) + ridge) \ Zu;
  }
  intercept = curve[1] + origin * slope;
  for (m in 1 : 4) {
    if (edge[m + 1] > edge[m]) {
      result[(edge[m] - first + 2) : (edge[m + 1] - first + 1)]
        = block(design, edge[m] + 1, 1, edge[m + 1] - edge[m], width)
          * append_row([intercept[m], slope[m]]', beta);
    }
  }
  return result;
}
