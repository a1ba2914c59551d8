# Completes votefs's command lines in bash.
_votefs() {
  local words
  # COMP_WORDS is also split at each = and :, which values often have.
  read -ra words <<<"${COMP_LINE:0:COMP_POINT}"
  if [[ ${COMP_LINE:COMP_POINT-1:1} == [[:space:]] ]]; then
    words+=("")
  fi
  mapfile -t COMPREPLY < <("$1" __complete "${words[@]:1}" 2>/dev/null | cut -f1)
}
complete -o default -F _votefs votefs
