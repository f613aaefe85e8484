# Runs fit.R with a stand-in for cmdstanr, which drives a program that is already compiled.
# Usage, in an export folder: Rscript cmdstanr_stand_in.R PROGRAM
#
# The arguments are ones that cmdstanr documents for $sample(). There is no `...`, so any other
# name in fit.R is an error.
program <- commandArgs(trailingOnly = TRUE)

sample_chains <- function(data, init, seed, chains, parallel_chains, iter_sampling, thin, metric,
                          metric_file, step_size, iter_warmup, init_buffer, window, term_buffer,
                          adapt_delta, max_treedepth, sig_figs, output_dir) {
  stopifnot(file.exists(c(data, init, metric_file)), dir.exists(output_dir), parallel_chains >= 1)
  files <- file.path(output_dir, sprintf("model-%d.csv", seq_len(chains)))
  for (id in seq_len(chains)) {
    status <- system2(program, stdout = FALSE, c(
      sprintf("id=%d random seed=%d init=%s", id, seed, init[id]),
      paste0("data file=", shQuote(normalizePath(data))),
      sprintf("output file=%s sig_figs=%d method=sample thin=%d", files[id], sig_figs, thin),
      sprintf("num_samples=%d num_warmup=%d algorithm=hmc", iter_sampling, iter_warmup),
      sprintf("metric=%s metric_file=%s stepsize=%.17g", metric, metric_file, step_size),
      sprintf("engine=nuts max_depth=%d adapt delta=%g engaged=1", max_treedepth, adapt_delta),
      sprintf("init_buffer=%d term_buffer=%d window=%d", init_buffer, term_buffer, window)
    ))
    stopifnot(status == 0)
  }
  draws <- do.call(rbind, lapply(files, read.csv, comment.char = "#"))
  base <- sub("\\..*", "", names(draws))
  list(
    metadata = function() list(stan_variables = unique(base)),
    summary = function(variables) {
      stopifnot(variables %in% base)
      means <- colMeans(draws[base %in% variables])
      data.frame(variable = names(means), mean = means, rhat = 0, ess_bulk = 0, ess_tail = 0)
    }
  )
}

cmdstan_model <- function(stan_file) {
  stopifnot(file.exists(stan_file))
  list(sample = sample_chains)
}

library <- function(package) stopifnot(substitute(package) == "cmdstanr")
source("fit.R")
