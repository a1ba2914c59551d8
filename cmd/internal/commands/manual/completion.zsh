#compdef votefs
# Completes votefs's command lines in zsh.
_votefs() {
  local -a found
  found=(${(f)"$(${words[1]} __complete "${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then
    found=("${(@)found/$'\t'/:}")
    _describe votefs found
  else
    _files
  fi
}
if [[ $funcstack[1] == _votefs ]]; then
  _votefs "$@"
else
  compdef _votefs votefs
fi
