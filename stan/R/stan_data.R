# From a table of cores and a table of measurements to the data of a snowstan program, in base R.
#
#   source("stan_data.R")
#   data <- stan_data("measurements.csv", "cores.csv", model = "smoothed_svsd")
#   write_json(data, "data.json")
#
# or: Rscript stan_data.R measurements.csv cores.csv data.json [model [prior]]
#
# The tables must have snowstan's own column names and units; nothing is converted or cleaned.
# docs/stan.md lists the fields.

# scripts/make_r_tables.py writes the tables from here, out of the Python package's.

# Every number of the priors. A row of `trends` is a field of theta, a covariate ("temperature" or
# "log_smb") and the prior sd of its slope.
snowstan_priors <- list(
  reference = list(
    inv_reference_temperature = 0.00411268764137364,
    gamma_mean = c(-0.5, -2.62795346864452, -4.23157120594259, 9.23, 9.97, 0, 0, 0),
    gamma_sd = c(0.5, 0.5, 0.5, 0.2, 0.25, 1, 1, 1), V_dof = 24,
    V_scale = c(0.2475, 0.44, 0.44, 0.44, 0.44, 0.11, 0.11, 0.11, 0.11, 3.96, 3.96, 3.96),
    has_nugget = 1L, nugget_prior = c(2, 2), same_site_km = 0,
    trends = data.frame(field = character(), covariate = character(), sd = numeric()),
    range_bounds = c(10, 1000), nu_bounds = c(4, 30), campaign_prior = c(-7, 2),
    eta_prior = c(-8, 2), tau_variance_prior = c(2.1, 0.1), beta_variance_prior = c(10, 0.1)
  ),
  paper = list(
    inv_reference_temperature = 0, gamma_mean = c(-0.5, 2.4, 6.35, 9.23, 9.97, 0, 0, 0),
    gamma_sd = c(0.5, 0.2, 0.2, 0.2, 0.25, 1, 1, 1), V_dof = 13,
    V_scale = c(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1), has_nugget = 0L, nugget_prior = c(1, 1),
    same_site_km = 2,
    trends = data.frame(field = character(), covariate = character(), sd = numeric()),
    range_bounds = c(10, 1000), nu_bounds = c(4, 30), campaign_prior = c(-7, 2),
    eta_prior = c(-8, 2), tau_variance_prior = c(2.1, 0.1), beta_variance_prior = c(2.1, 0.1)
  )
)

# What `layered_prior` takes from a prior, puts in place of its numbers, and adds.
layered_changes <- list(
  unused = c("has_nugget", "nugget_prior", "range_bounds", "nu_bounds", "beta_variance_prior"),
  critical_mean_sd = c(0.25, 0.1, 0.1), critical_site_sd = c(0.3, 0.1, 0.1), same_site_km = 0.1,
  eta_prior = c(-0.5, 0.5),
  trends = data.frame(
    field = c(
      "alpha", "alpha", "log_k1", "log_k1", "log_k2_to_4", "log_k2_to_4", "logit_rho1",
      "logit_rho1"
    ),
    covariate = c(
      "temperature", "log_smb", "temperature", "log_smb", "temperature", "log_smb", "temperature",
      "log_smb"
    ),
    sd = c(0.15, 0.15, 0.25, 0.25, 0.25, 0.25, 0.3, 0.3)
  ),
  added = list(
    node_depth = c(0, 2, 6, 14, 30, 62, 126, 254), bend_m = 4, scatter_floor = 4, layering_dof = 3,
    departure_sd = 0.1, range_prior = c(6.5510803350434, 0.4), nu_prior = c(1.38629436111989, 0.7),
    surface_scatter_prior = c(0.693147180559945, 0.7), fade_prior = c(1.6094379124341, 0.5),
    layering_deep_prior = c(1.6094379124341, 0.7), layering_top_prior = c(3.2188758248682, 0.7),
    bias_sd_prior = c(-4.19970507787993, 0.5), layering_correlation_prior = c(0, 1),
    nugget_prior = c(-1.4, 0.5)
  )
)

# What `melt_prior` changes and adds, and how melt_svsd takes sections and years.
melt_changes <- list(
  first_mean_sd = 0.2,
  trends = data.frame(
    field = c(
      "alpha", "alpha", "log_k1", "log_k1", "log_k2_to_4", "log_k2_to_4", "logit_rho1",
      "logit_rho1"
    ),
    covariate = c(
      "temperature", "log_smb", "temperature", "log_smb", "temperature", "log_smb", "temperature",
      "log_smb"
    ),
    sd = c(0.15, 0.15, 0.1, 0.1, 0.25, 0.25, 0.3, 0.3)
  ),
  V_dof = 40,
  V_scale = c(0.6075, 0.3888, 1.08, 1.08, 1.08, 0.27, 0.27, 0.27, 0.27, 2.43, 0.27, 0.27),
  added = list(
    node_density = c(350, 400, 470, 550, 630, 720, 810, 880), melt_trend_mean = c(-1, 4, -1, 0),
    melt_trend_sd = c(1, 2, 0.7, 1),
    melt_trend_correlation = rbind(c(1, 0, 0, 0), c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1)),
    melt_sd_prior = c(-0.59783700075562, 0.3), melt_range_prior = c(5.29831736654804, 0.4),
    ice_layering_prior = c(-1.89711998488588, 0.5), ice_scatter_prior = c(-1.6094379124341, 0.5),
    antarctic_spread_prior = c(0.693147180559945, 0.3)
  ),
  section_top_m = c(0, 1, 20, 40), section_length_m = c(0.5, 1, 2, 5), point_length_m = c(0.01, 1),
  rise_from = 1995, melt_above_c = -22
)

# Each model's program, smoother and scales, and its further Stan data.
snowstan_models <- list(
  smoothed_svsd = list(
    program = "smoothed_svsd.stan", degree = 2L, knots = 2L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  svsd = list(
    program = "svsd.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  svsd_normal = list(
    program = "svsd_normal.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  svsd_unweighted = list(
    program = "svsd.stan", degree = 0L, knots = 0L, weighted = FALSE, by_campaign = TRUE,
    data = list()
  ),
  svsd_pooled = list(
    program = "svsd_pooled.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = FALSE,
    data = list()
  ),
  svsd_pooled_unweighted = list(
    program = "svsd_pooled.stan", degree = 0L, knots = 0L, weighted = FALSE, by_campaign = FALSE,
    data = list()
  ),
  svsd_independent = list(
    program = "svsd_independent.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  svsd_factor2 = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 2L)
  ),
  svsd_factor4 = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 4L)
  ),
  svsd_factor6 = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 6L)
  ),
  svsd_factor8 = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 8L)
  ),
  svsd_factor10 = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 10L)
  ),
  svsd_coregional = list(
    program = "svsd_factor.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(n_factors = 12L)
  ),
  smoothed_polynomial = list(
    program = "smoothed_svsd.stan", degree = 3L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  smoothed_quadratic1 = list(
    program = "smoothed_svsd.stan", degree = 2L, knots = 1L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  smoothed_quadratic3 = list(
    program = "smoothed_svsd.stan", degree = 2L, knots = 3L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  smoothed_cubic1 = list(
    program = "smoothed_svsd.stan", degree = 3L, knots = 1L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  smoothed_cubic2 = list(
    program = "smoothed_svsd.stan", degree = 3L, knots = 2L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  smoothed_cubic3 = list(
    program = "smoothed_svsd.stan", degree = 3L, knots = 3L, weighted = TRUE, by_campaign = TRUE,
    data = list()
  ),
  layered_svsd = list(
    program = "layered_svsd.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(local_km = 2)
  ),
  melt_svsd = list(
    program = "melt_svsd.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(local_km = 2)
  ),
  herron_langway = list(
    program = "herron_langway.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(calibrated = 0L)
  ),
  herron_langway_calibrated = list(
    program = "herron_langway.stan", degree = 0L, knots = 0L, weighted = TRUE, by_campaign = TRUE,
    data = list(calibrated = 1L)
  )
)

# What the tables may hold, and how many sites.
snowstan_limits <- list(
  temperature_c = c(-90, 10), smb_m_we = c(0, 15), depth_m = c(0, 5000),
  density_kg_m3 = c(10, 1500), year = c(1800L, 2300L), exact_sites = 600L, vecchia_sites = 5000L
)

# The written tables end here.

# What layered_svsd makes of a prior. Pass a changed copy of the result to change its own numbers.
layered_prior <- function(prior = "reference") prior_for("layered_svsd", prior, list())

# The same for melt_svsd.
melt_prior <- function(prior = "reference") prior_for("melt_svsd", prior, melt_changes$added)

# The model that a prior was made for, or NULL if it is a plain one.
made_for <- function(prior) {
  if (!is.null(prior$node_density)) "melt_svsd" else if (!is.null(prior$node_depth)) "layered_svsd"
}

refuse_prior <- function(prior) {
  refuse("That prior is for ", made_for(prior), " alone. Choose that model, or another prior.")
}

prior_for <- function(model, prior, further) {
  prior <- pick(prior, snowstan_priors, "prior")
  if (identical(made_for(prior), model)) return(prior)
  if (!is.null(made_for(prior))) refuse_prior(prior)
  changed <- function(name) {
    !any(vapply(snowstan_priors, function(known) identical(known[[name]], prior[[name]]), TRUE))
  }
  unused <- layered_changes$unused
  if (length(lost <- Filter(changed, unused)) > 0) {
    warning(model, " does not use the prior's ", toString(lost), ".", call. = FALSE)
  }
  # The critical densities are held: the first would trade with the departure, and the two deep
  # ones with a campaign's bias.
  own <- with(layered_changes, list(
    gamma_sd = replace(prior$gamma_sd, 6:8, critical_mean_sd),
    V_scale = replace(prior$V_scale, 10:12, max(prior$V_dof - 13, 1) * critical_site_sd^2),
    same_site_km = max(prior$same_site_km, same_site_km), eta_prior = eta_prior, trends = trends
  ))
  # In melt_svsd log k1 is held too, or a fast first stage could pose as ice.
  if (model == "melt_svsd" && prior$inv_reference_temperature > 0) {
    own$gamma_sd[2] <- melt_changes$first_mean_sd
    own$trends <- melt_changes$trends
    V <- c("V_dof", "V_scale")
    if (identical(prior[V], snowstan_priors$reference[V])) own[V] <- melt_changes[V]
  }
  for (name in Filter(Negate(changed), names(own))) prior[[name]] <- own[[name]]
  c(prior[setdiff(names(prior), unused)], layered_changes$added, further)
}

# The data list, with no preconditioner. The tables are paths or data frames. `model` and `prior`
# are names, or changed copies of an element of the lists above.
stan_data <- function(measurements, cores, model = "smoothed_svsd", prior = "reference") {
  model <- pick(model, snowstan_models, "model")
  melts <- model$program == "melt_svsd.stan"
  layered <- melts || model$program == "layered_svsd.stan"
  prior <- pick(prior, snowstan_priors, "prior")
  if (layered) {
    prior <- if (melts) melt_prior(prior) else layered_prior(prior)
  } else if (!is.null(made_for(prior))) {
    refuse_prior(prior)
  }
  cores <- read_core_table(cores, years = melts)
  rows <- read_measurement_table(measurements, cores$core)
  if (melts) rows <- averaged_sections(rows)
  per_group <- function(x, group, f) as.vector(tapply(x, group, f))

  if (nrow(unique(cores[c("lat", "lon")])) > snowstan_limits$exact_sites) {
    warning(
      "These data are for the exact Gaussian process, which is too slow above ",
      snowstan_limits$exact_sites, " sites. `snowstan export` writes a folder for R with a ",
      "Vecchia process, which takes ", snowstan_limits$vecchia_sites, ".",
      call. = FALSE, immediate. = TRUE
    )
  }
  apart <- great_circle_km(cores$lat, cores$lon)
  site <- connected_groups(apart <= prior$same_site_km)
  first <- !duplicated(site)
  if (!all(first)) {
    message("On an earlier core's site, with their mean climate: ", toString(cores$core[!first]))
  }
  temperature <- per_group(cores$temperature_c, site, mean)
  smb <- per_group(cores$smb_m_we, site, mean)
  campaign <- if (model$by_campaign) cores$campaign else rep("all", nrow(cores))
  campaign <- match(campaign, unique(campaign))

  core_size <- tabulate(rows$core)
  given <- per_group(rows$bottom - rows$top, rows$core, function(x) mean(x, na.rm = TRUE))
  spacing <- per_group(rows$depth, rows$core, max) / core_size
  dx <- pmax(ifelse(!is.na(given) & given > 0, given, spacing), 1e-3)
  varies <- per_group(log(dx), campaign, function(x) diff(range(x))) > 0.05
  weighted <- which(varies & model$weighted)

  trends <- if (model$program == "herron_langway.stan") prior$trends[0, ] else prior$trends
  fields <- c("alpha", paste0("log_k", 1:4), paste0("log_E", 1:4), paste0("logit_rho", 1:3))
  covariates <- cbind(temperature = temperature / 10, log_smb = log(smb))
  covariates <- sweep(covariates, 2, colMeans(covariates))

  # as.array keeps a vector of one element from being written as a scalar.
  vectors <- lapply(FUN = as.array, list(
    temperature = temperature + 273.15, smb = smb, site = site, campaign = campaign,
    core_size = core_size, section_length = dx, weighted = weighted,
    depth = rows$depth, density = rows$density / 1000,
    trend_field = match(trends$field, fields), trend_sd = trends$sd,
    block_size = integer(), block_width = integer(), block_index = integer(),
    block_centre = numeric(), block_weights = numeric()
  ))
  data <- c(
    list(
      n_sites = max(site), n_cores = nrow(cores), n_campaigns = max(campaign),
      n_weighted = length(weighted), n_obs = nrow(rows), n_trends = nrow(trends),
      n_blocks = 0L, n_block_weights = 0L,
      distance = apart[first, first, drop = FALSE],
      trend_covariate = unname(covariates[, trends$covariate, drop = FALSE])
    ),
    vectors, prior[setdiff(names(prior), c("same_site_km", "trends"))], model$data
  )
  if (model$degree > 0) {
    basis <- spline_basis(rows$depth, model$degree, model$knots)
    data <- c(data, list(n_basis = ncol(basis), basis = basis, ridge = 1))
  }
  if (layered) data <- as_layered(data, trends, fields)
  if (melts) as_melt(data, cores, cores$lat[first], rows) else data
}

# The layered program takes gamma, the trends and the departure under one normal prior.
as_layered <- function(data, trends, fields) {
  n_nodes <- length(data$node_depth)
  sd <- c(data$gamma_sd, trends$sd, rep(data$departure_sd, n_nodes))
  moves <- function(trend, field) trend == field | (trend == "log_k2_to_4" & field %in% fields[3:5])
  loading <- 1 * outer(trends$field, fields, moves)
  if (any(unknown <- rowSums(loading) == 0)) {
    refuse("A trend has the field ", trends$field[unknown][1], ". Choose from ", toString(fields), ".")
  }
  replaced <- c(
    "gamma_mean", "gamma_sd", "trend_field", "trend_sd", "departure_sd", "n_weighted", "weighted"
  )
  data$node_depth <- as.array(data$node_depth)
  c(data[setdiff(names(data), replaced)], list(
    n_depth_nodes = n_nodes, trend_loading = loading, theta_offset = matrix(0, data$n_sites, 12),
    shared_mean = c(data$gamma_mean, rep(0, length(sd) - 8)), shared_cholesky = diag(sd)
  ))
}

# The melt program also takes each core's year, each section's length, and m's trend.
as_melt <- function(data, cores, site_lat, rows) {
  year <- cores$year
  assumed <- median(year, na.rm = TRUE)
  if (any(lacking <- is.na(year) & cores$temperature_c > melt_changes$melt_above_c)) {
    warning(
      "melt_svsd depends on the year, and these cores lack one: ", toString(cores$core[lacking]),
      ". For them ", if (is.na(assumed)) "no change over the years" else paste("the year", assumed),
      " is assumed. Give the cores table a `year` column.",
      call. = FALSE
    )
  }
  year[is.na(year)] <- if (is.na(assumed)) melt_changes$rise_from else assumed
  root <- data$melt_trend_sd * t(chol(data$melt_trend_correlation))
  data$node_density <- as.array(data$node_density)
  vectors <- lapply(FUN = as.array, list(
    year = year, section_m = rows$bottom - rows$top, antarctic = 1 * (site_lat < -60),
    melt_offset = numeric(data$n_sites)
  ))
  replaced <- c("melt_trend_sd", "melt_trend_correlation")
  c(data[setdiff(names(data), replaced)], vectors, list(melt_trend_cholesky = root))
}

# The measurements whose middles lie in one standard section become their mean, weighted by length.
# In a mean over a metre a thin ice layer counts in full, where alone it would pass for an outlier.
averaged_sections <- function(rows) {
  # A measurement with no top and bottom is as long as its core's median spacing, within limits.
  spacing <- ave(rows$depth, rows$core, FUN = function(x) median(diff(unique(x))))
  limits <- melt_changes$point_length_m
  half <- pmax(pmin(spacing, limits[2], na.rm = TRUE), limits[1]) / 2
  known <- (rows$bottom > rows$top) %in% TRUE
  top <- ifelse(known, rows$top, pmax(rows$depth - half, 0))
  bottom <- ifelse(known, rows$bottom, rows$depth + half)

  # The allowance keeps a depth that rounding has put just above an edge in the section below it.
  depth <- rows$depth + 1e-9
  standard <- melt_changes$section_length_m[findInterval(depth, melt_changes$section_top_m)]
  starts <- c(TRUE, diff(floor(depth / standard) * standard) != 0 | diff(rows$core) != 0)
  per_section <- function(x, f) as.vector(tapply(x, cumsum(starts), f))
  alone <- tabulate(cumsum(starts)) == 1
  average <- function(x) {
    ifelse(alone, x[starts], per_section((bottom - top) * x, sum) / per_section(bottom - top, sum))
  }
  if (!all(starts)) {
    message("melt_svsd fits these ", nrow(rows), " measurements as ", sum(starts), " sections.")
  }
  data.frame(
    core = rows$core[starts], depth = average(rows$depth), density = average(rows$density),
    top = per_section(top, min), bottom = per_section(bottom, max)
  )
}

# Write numbers, vectors and matrices as CmdStan's JSON, to full precision.
write_json <- function(data, file) {
  bracket <- function(items) paste0("[", paste(items, collapse = ","), "]")
  encode <- function(name) {
    x <- data[[name]]
    if (!is.numeric(x) || !all(is.finite(x)) || length(dim(x)) > 2) {
      refuse(name, " must be a number, a vector or a matrix of finite numbers.")
    }
    text <- sprintf("%.17g", as.double(x))
    if (is.matrix(x)) {
      text <- matrix(text, nrow(x), ncol(x))
      bracket(vapply(seq_len(nrow(x)), function(i) bracket(text[i, ]), ""))
    } else if (is.array(x) || length(x) != 1) {
      bracket(text)
    } else {
      text
    }
  }
  entries <- paste0('"', names(data), '": ', vapply(names(data), encode, ""))
  writeLines(c("{", paste(entries, collapse = ",\n"), "}"), file)
}

# B-splines with knots at quantiles of the depths, less the first so that h(0) = 0.
spline_basis <- function(depth, degree, n_knots) {
  knots <- c(0, quantile(depth, seq_len(n_knots + 1) / (n_knots + 1), names = FALSE))
  if (any(diff(knots) <= 0)) knots <- seq(0, max(knots, 1), length.out = n_knots + 2)
  padded <- c(rep(0, degree), knots, rep(max(knots), degree))
  splines::splineDesign(padded, depth, ord = degree + 1)[, -1, drop = FALSE]
}

great_circle_km <- function(lat, lon) {
  phi <- lat * pi / 180
  lambda <- lon * pi / 180
  chord <- unname(as.matrix(dist(cbind(cos(phi) * cos(lambda), cos(phi) * sin(lambda), sin(phi)))))
  km <- 2 * 6371 * asin(pmin(chord / 2, 1))
  km * (km >= 1e-6)
}

# Number the groups that `near` joins, directly or by steps, in order of first appearance.
connected_groups <- function(near) {
  label <- seq_len(nrow(near))
  repeat {
    lowest <- apply(near, 1, function(joined) min(label[joined]))
    if (all(lowest == label)) return(match(label, unique(label)))
    label <- lowest
  }
}

read_core_table <- function(source, years = FALSE) {
  table <- read_table(source, "cores", c("core", "lat", "lon", "temperature_c", "smb_m_we"))
  require_rows(table, !duplicated(table$core), "core repeats an earlier name. Rename one")
  smb <- numbers(table, "smb_m_we", "m w.e./yr")
  require_rows(table, smb > 0, "smb_m_we is zero, so there is no firn. Remove the core")
  campaign <- if ("campaign" %in% names(table)) as.character(table$campaign) else NA
  data.frame(
    core = as.character(table$core),
    campaign = ifelse(is.na(campaign), "all", campaign),
    lat = numbers(table, "lat", "degrees", c(-90, 90)),
    lon = numbers(table, "lon", "degrees", c(-360, 360)),
    temperature_c = numbers(table, "temperature_c", "degrees Celsius"),
    smb_m_we = smb,
    year = if (years) read_years(table) else NA
  )
}

# A date, as in 2013-05-21, gives its year.
read_years <- function(table) {
  if ("year" %in% names(table) && !is.numeric(table$year)) {
    table$year <- sub("^([0-9]{4})-[0-9]{2}-[0-9]{2}$", "\\1", as.character(table$year))
  }
  numbers(table, "year", "years or as a date such as 2013-05-21", optional = TRUE)
}

# Sorted by core and then by depth; `core` becomes a row of the cores table.
read_measurement_table <- function(source, core_names) {
  table <- read_table(source, "measurements", c("core", "density_kg_m3"))
  core <- match(as.character(table$core), core_names)
  require_rows(table, !is.na(core), "core is not in the cores table. Add it there")
  if (length(unmeasured <- setdiff(core_names, table$core)) > 0) {
    refuse(
      attr(table, "label"), " has no rows for ", toString(unmeasured),
      ". Take such cores out of the cores table."
    )
  }
  metres <- function(name) numbers(table, name, "m", snowstan_limits$depth_m, optional = TRUE)
  top <- metres("top_m")
  bottom <- metres("bottom_m")
  require_rows(table, is.na(top + bottom) | bottom >= top, "bottom_m is above top_m. Swap them")
  depth <- metres("depth_m")
  inside <- is.na(depth + top + bottom) | (depth > top & depth < bottom)
  require_rows(table, inside | top == bottom, "depth_m is not inside its section. Leave it out")
  depth <- ifelse(is.na(depth), round((top + bottom) / 2, 10), depth)
  require_rows(table, !is.na(depth), "there is no depth. Give depth_m, or top_m and bottom_m")
  density <- numbers(table, "density_kg_m3", "kg/m3")
  # Rows at one depth keep their order from the top down, also in a core listed from the bottom up.
  upwards <- ave(depth, core, FUN = function(x) x[1] > x[length(x)]) == 1
  ties <- seq_along(depth) * ifelse(upwards, -1, 1)
  data.frame(core, depth, density, top, bottom)[order(core, depth, ties), ]
}

read_table <- function(source, what, columns) {
  label <- if (is.data.frame(source)) paste("The", what, "table") else source
  if (!is.data.frame(source)) {
    if (!file.exists(source)) refuse(source, ": there is no such file. Check the path.")
    # All as text, so that cores called 007 or NA keep their names.
    source <- read.csv(
      source,
      colClasses = "character", na.strings = "", strip.white = TRUE, check.names = FALSE,
      encoding = "UTF-8", fill = FALSE, row.names = NULL
    )
    names(source) <- sub("^\ufeff", "", names(source))
  }
  if (length(absent <- setdiff(columns, names(source))) > 0) {
    refuse(label, " has no column ", toString(absent), ". It needs ", toString(columns), ".")
  }
  if (nrow(source) == 0) refuse(label, " has no rows.")
  attr(source, "label") <- label
  require_rows(source, !is.na(source$core), "core is blank. Name it")
  source
}

numbers <- function(table, name, units, limits = snowstan_limits[[name]], optional = FALSE) {
  cells <- if (name %in% names(table)) table[[name]] else rep(NA, nrow(table))
  x <- if (is.numeric(cells)) cells else suppressWarnings(as.numeric(as.character(cells)))
  good <- (!is.na(x) & x >= limits[1] & x <= limits[2]) |
    (optional & (is.na(cells) | cells %in% "NA"))
  problem <- "%s must be a number from %g to %g, in %s. Correct it or remove the row"
  require_rows(table, good, sprintf(problem, name, limits[1], limits[2], units))
  x
}

require_rows <- function(table, good, problem) {
  if (!all(good)) refuse(attr(table, "label"), ", data row ", which(!good)[1], ": ", problem, ".")
}

pick <- function(choice, known, what) {
  if (is.list(choice)) return(choice)
  if (!choice %in% names(known)) {
    refuse("There is no ", what, " '", choice, "'. Choose from ", toString(names(known)), ".")
  }
  known[[choice]]
}

refuse <- function(...) stop(..., call. = FALSE)

if (sys.nframe() == 0 && !interactive()) {
  words <- commandArgs(trailingOnly = TRUE)
  if (!length(words) %in% 3:5) {
    refuse("Usage: Rscript stan_data.R MEASUREMENTS.csv CORES.csv DATA.json [MODEL [PRIOR]]")
  }
  if (file.exists(words[3])) refuse(words[3], " exists. Name another file, or delete it first.")
  write_json(do.call(stan_data, as.list(words[-3])), words[3])
}
