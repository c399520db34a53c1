#!/bin/sh
# The image's entry: the command sfem for its subcommands or for a case, and Python for the rest.
[ "${1:-}" = sfem ] && shift
case "${1:-}" in
new | check | --help | --version) exec sfem "$@" ;;
run | design) case " $* " in *" --ranks"*) exec sfem "$@" ;; *) exec sfem "$@" ${RANKS:+--ranks "$RANKS"} ;; esac ;;
*.toml) exec sh "$0" run "$@" ;;
*) exec mpiexec -n "${RANKS:-2}" python "$@" ;;
esac
