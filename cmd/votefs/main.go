// Command votefs runs and administers a replicated filesystem.
package main

import (
	"os"
	"runtime/debug"

	"votefs/cmd/internal/commands"
)

func main() {
	debug.SetTraceback("crash") // a panic would exit with 2, which tells systemd not to start the node again
	os.Exit(commands.Run(os.Args))
}
