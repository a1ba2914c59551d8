# Completes votefs's command lines in fish.
function __votefs_complete
    set -l words (commandline -opc)
    set -l partial (commandline -ct)
    set -l found (command votefs __complete $words[2..] "$partial" 2>/dev/null)
    if set -q found[1]
        printf '%s\n' $found
    else
        __fish_complete_path "$partial"
    end
end
complete -c votefs -f -a '(__votefs_complete)'
