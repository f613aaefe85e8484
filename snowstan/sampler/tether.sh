#!/bin/sh
# What cmdstanpy starts in place of a compiled model. It runs the model for as long as the Python
# process holds a named pipe open, which cmdstanpy alone cannot do: its chains outlive a killed
# Python, and run on when one of them has died. chains.py writes the settings.

trap '' INT # Python decides what Ctrl-C stops

for word; do
  case $word in file=*) output=${word#file=} ;; esac # the last one is the output's
done
cd "${output%/*}" && . ./settings || exit # sets program, lifeline and sig_figs

# cmdstanpy would drop sig_figs on finding an old CmdStan in ~/.cmdstan, though that is not in use.
for word; do
  shift
  set -- "$@" "$word"
  [ "$word" = output ] && set -- "$@" "sig_figs=$sig_figs"
done

# Being a writer for a moment, this cannot wait for ever on a Python that has already gone.
exec 4<> "$lifeline" 3< "$lifeline" 4>&-

# cmdstanpy buffers what a chain prints, so progress is read from a file of our own.
"$program" "$@" >> console.txt 2>&1 &
chain=$!
# The watcher outlives this shell. Only a kill of this shell just here would leave the chain loose.
{ read -r _ <&3; kill -s KILL $chain; } > /dev/null 2>&1 &
watcher=$!
wait $chain
status=$?
kill -s KILL $watcher
wait
exit $status
