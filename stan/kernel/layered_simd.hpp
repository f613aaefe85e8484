// The layered model's loops over one core. simd.hpp includes this file, once for each instruction
// set, so there is no include guard.

// A mask of the first `count` lanes.
SNOWSTAN_INLINE Bits first_lanes(int count) {
  static constexpr double kLane[kTile] = {0, 1, 2, 3, 4, 5, 6, 7};
  return (Bits)(load(kLane) < double(count));
}

// `ramp` in Stan, and its derivative.
struct Ramp {
  Vec value, slope;
};

// `past` is the distance below the top of the bend, and `width` the bend's whole width.
SNOWSTAN_INLINE Ramp ramp(Vec past, double width, double inv_width) {
  past = larger(past, Vec{});
  const Vec inside = smaller(past, splat(width)), slope = inside * inv_width;
  return {slope * (past - 0.5 * inside), slope};
}

// Fills share, location and fading. A piece's last vector runs into the next, which overwrites it.
inline void layered_locations(const LayeredCurve& given, const Piece* pieces, int n_pieces,
                              const LayeredRows& given_rows) {
  // Copies, which the stores below cannot alias.
  const LayeredCurve curve = given;
  const LayeredRows rows = given_rows;
  const double inv_width = 1 / curve.bend_width;
  for (int k = 0; k < n_pieces; ++k) {
    const Piece piece = pieces[k];
    for (int i = piece.begin; i < piece.end; i += lanes) {
      const Vec x = load(rows.depth + i), below = x - piece.top;
      Vec logit = piece.logit + piece.logit_slope * below;
#pragma GCC unroll 3
      for (int j = 0; j < 3; ++j) {
        logit += curve.change[j] * ramp(x - curve.bend_top[j], curve.bend_width, inv_width).value;
      }
      const Vec share = 1.0 / (1.0 + exponential(-logit));
      store(rows.share + i, share);
      store(rows.location + i, curve.ceiling * share + piece.layering + piece.layering_slope * below);
      store(rows.fading + i, exponential(curve.decay * x));
    }
  }
}

// Fills variance, and the derivatives of the untruncated log likelihood by it and by location.
inline LayeredErrorSums layered_errors(const LayeredScale& given, double nu, int n,
                                       const LayeredRows& given_rows) {
  const LayeredScale scale = given;
  const LayeredRows rows = given_rows;
  const double inv_nu = 1 / nu, least = scale.floor2 + scale.tau2, inv_least = 1 / least;
  Vec log_spreads{}, log_variances{}, weights{}, spreads = splat(1), variances = splat(1);
  Bits near_zero{};
  for (int i = 0, pending = 0; i < n; i += lanes) {
    // Lanes past the end get no residual and the least variance, so they add nothing to a sum.
    const Bits live = first_lanes(n - i);
    const Vec location = load(rows.location + i);
    const Vec r = choose(live, load(rows.density + i) - location, Vec{});
    const Vec rise = 1.0 + scale.surface * choose(live, load(rows.fading + i), Vec{});
    const Vec variance = scale.floor2 + scale.tau2 * rise * rise;
    // One division gives the reciprocals of both the variance and q.
    const Vec q = nu * variance + r * r, inverse = 1.0 / (variance * q);
    const Vec inv_variance = inverse * q, pull = r * inverse * variance, weight = r * pull;
    near_zero |= live & (Bits)(location * larger(location, Vec{}) < kSmallZ * kSmallZ * variance);
    weights += weight;
    // Two logarithms serve eight measurements.
    spreads *= 1.0 + r * r * inv_nu * inv_variance;
    variances *= variance * inv_least;
    if (++pending == 8 || i + lanes >= n) {
      log_spreads += choose((Bits)(spreads < 1e308), logarithm(spreads), spreads);
      log_variances += choose((Bits)(variances < 1e308), logarithm(variances), variances);
      spreads = variances = splat(1);
      pending = 0;
    }
    store(rows.variance + i, variance);
    store(rows.by_location + i, (nu + 1) * pull);
    store(rows.by_variance + i, 0.5 * inv_variance * ((nu + 1) * weight - 1.0));
  }
  return {total(log_spreads), total(log_variances) + n * __builtin_log(least), total(weights),
          total(choose(near_zero, splat(1), Vec{})) > 0};
}

// Takes by_location and by_variance back to the pieces, the curve and the scale.
inline LayeredGradient layered_adjoint(const LayeredCurve& given, double surface, Piece* pieces,
                                       int n_pieces, const LayeredRows& given_rows) {
  const LayeredCurve curve = given;
  const LayeredRows rows = given_rows;
  const double inv_width = 1 / curve.bend_width;
  Vec by_ceiling{}, by_change[3] = {}, by_bend[3] = {}, by_tau2{}, by_rise{}, by_decay{};
  for (int k = 0; k < n_pieces; ++k) {
    const Piece piece = pieces[k];
    Vec by_logit{}, by_logit_slope{}, by_layering{}, by_layering_slope{};
    for (int i = piece.begin; i < piece.end; i += lanes) {
      const Bits live = first_lanes(piece.end - i);
      const Vec x = load(rows.depth + i), below = x - piece.top, share = load(rows.share + i);
      const Vec by_location = choose(live, load(rows.by_location + i), Vec{});
      const Vec score = by_location * share * curve.ceiling * (1.0 - share);
      by_ceiling += by_location * share;
      by_layering += by_location;
      by_layering_slope += by_location * below;
      by_logit += score;
      by_logit_slope += score * below;
#pragma GCC unroll 3
      for (int j = 0; j < 3; ++j) {
        const Ramp bend = ramp(x - curve.bend_top[j], curve.bend_width, inv_width);
        by_change[j] += score * bend.value;
        by_bend[j] += score * bend.slope;
      }
      const Vec fading = load(rows.fading + i), rise = 1.0 + surface * fading;
      const Vec pull = choose(live, load(rows.by_variance + i), Vec{}) * rise;
      by_tau2 += pull * rise;
      by_rise += pull * fading;
      by_decay += pull * fading * x;
    }
    pieces[k].by_logit = total(by_logit);
    pieces[k].by_logit_slope = total(by_logit_slope);
    pieces[k].by_layering = total(by_layering);
    pieces[k].by_layering_slope = total(by_layering_slope);
  }
  LayeredGradient result{total(by_ceiling), {}, {}, total(by_tau2), total(by_rise), total(by_decay)};
  for (int j = 0; j < 3; ++j) {
    result.by_change[j] = total(by_change[j]);
    result.by_bend_top[j] = -curve.change[j] * total(by_bend[j]);
  }
  return result;
}
