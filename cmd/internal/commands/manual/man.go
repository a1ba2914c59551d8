// Package manual makes the man page and the shell completions from the commands
// themselves, so that neither can fall behind them.
package manual

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

const closing = `.SH MOUNTING FROM FSTAB
.nf
votefs  /mnt/photos  votefs  container=/photos,ro,_netdev,nofail,x\-systemd.requires=votefs.service  0 0
.fi
.PP
\fBmount \-t votefs\fR asks the local node for the mount. It takes the options of \fBvotefs mount\fR, and also
\fBcontainer=\fIPATH\fR, \fBdata=\fIDIR\fR, and \fBwait=\fITIME\fR for a node that is not up yet (30s).
With \fBnofail\fR, a node that starts later than that makes the mount as it starts.
.SH EXIT STATUS
0 for success, 1 for failure and 2 for a wrong command line. \fBstatus\fR has its own.
.SH FILES
.TP
.I /etc/default/votefs
The settings of votefs.service.
.TP
.I /var/lib/votefs
The node's keys and data.
.TP
.I /usr/share/doc/votefs
The manual.
.SH SEE ALSO
.BR mount (8),
.BR fstab (5),
.BR systemctl (1)
`

var escape = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`).Replace

// Man returns the page votefs(1), as roff.
func Man(app *cli.App, release string) string {
	page := &strings.Builder{}
	fmt.Fprintf(page, ".TH VOTEFS 1 \"\" \"votefs %s\"\n.nh\n.ad l\n.SH NAME\nvotefs \\- %s\n", release, escape(app.Usage))
	page.WriteString(".SH SYNOPSIS\n\\fBvotefs\\fR \\fICOMMAND\\fR [\\fIARGUMENTS\\fR] [\\fIFLAGS\\fR]\n.SH DESCRIPTION\n")
	writeLines(page, app.Description)
	page.WriteString(".SH COMMANDS\n")
	writeCommands(page, app.Name, app.VisibleCommands())
	return page.String() + closing
}

func writeCommands(page *strings.Builder, prefix string, commands []*cli.Command) {
	for _, command := range commands {
		name := prefix + " " + command.Name
		if len(command.Subcommands) > 0 {
			writeCommands(page, name, command.VisibleCommands())
			continue
		}
		if command.Name == "help" {
			continue
		}
		fmt.Fprintf(page, ".SS %s\n", escape(strings.TrimSpace(name+" "+command.ArgsUsage)))
		writeLines(page, strings.ToUpper(command.Usage[:1])+command.Usage[1:]+".")
		page.WriteString(".PP\n")
		writeLines(page, command.Description)
		for _, flag := range command.VisibleFlags() {
			if flag != cli.HelpFlag {
				form, meaning := describe(flag)
				fmt.Fprintf(page, ".TP\n\\fB%s\\fR\n", escape(form))
				writeLines(page, meaning)
			}
		}
	}
}

func writeLines(page *strings.Builder, text string) {
	for line := range strings.SplitSeq(text, "\n") {
		fmt.Fprintf(page, "\\&%s\n.br\n", escape(line))
	}
}

// describe splits a flag's line in --help into how it is written and what it means.
func describe(flag cli.Flag) (form, meaning string) {
	form, meaning, _ = strings.Cut(flag.String(), "\t")
	form, _, _ = strings.Cut(form, " [") // which says that it may be repeated
	return form, meaning
}
