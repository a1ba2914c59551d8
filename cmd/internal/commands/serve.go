package commands

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/pprof"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/demo"
	"votefs/cmd/internal/node"
	"votefs/cmd/internal/reexec"
	"votefs/cmd/internal/value"
	"votefs/membership"
)

const (
	defaultData   = "/var/lib/votefs"
	minCacheBytes = 16 << 20
	maxCacheBytes = 1 << 40
)

func dataFlag() cli.Flag {
	return &cli.StringFlag{Name: "data", Value: defaultData, EnvVars: []string{"VOTEFS_DATA"}, Usage: "the node's data `DIR`"}
}

func serveCommand() *cli.Command {
	return &cli.Command{
		Name:  "serve",
		Usage: "run this machine's node, in the foreground",
		Description: `The first node takes --init and the others --join. A restart needs neither.
Every flag can come from the environment: --name is VOTEFS_NAME, --token-file is
VOTEFS_TOKEN_FILE and so on. -o is VOTEFS_OPTIONS, and --join is also VOTEFS_TOKEN.
Example: votefs serve --init --mount /mnt/votefs
Example: votefs serve --join TOKEN --mount /mnt/votefs
Example: votefs serve`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "init", Usage: "start a new cluster", DisableDefaultText: true},
			&cli.StringFlag{Name: "join", Usage: "join the cluster that issued `TOKEN`"},
			&cli.StringFlag{Name: "token-file", Usage: "join with the token in `FILE`"},
			&cli.BoolFlag{Name: "replace", Usage: "join under the name of a node whose data directory is gone", DisableDefaultText: true},
			dataFlag(),
			&cli.StringFlag{Name: "mount", Usage: "mount the filesystem at `DIR`"},
			optionsFlag(),
			&cli.StringFlag{Name: "name", Usage: "the node's `NAME`", DefaultText: "the host's name"},
			&cli.StringFlag{Name: "listen", Usage: "accept other nodes on `HOST:PORT`", DefaultText: membership.DefaultListen},
			&cli.StringFlag{Name: "advertise", Usage: "the `HOST:PORT` that other nodes dial; it is remembered, and '' forgets it", DefaultText: "from --listen"},
			&cli.StringFlag{Name: "segment", Usage: "the `NAME` of the node's network segment", DefaultText: "default"},
			&cli.StringFlag{Name: "role", Usage: "the node's `ROLE`: copy, witness, weak or client", DefaultText: "copy until there are three voters, then client"},
			&cli.StringFlag{Name: "http", Usage: "serve metrics, /healthz and a live page on `HOST:PORT`; it is remembered, and '' turns it off"},
			&cli.StringFlag{Name: "docker-plugin", Usage: "serve volumes on `SOCKET`; Docker looks for /run/docker/plugins/votefs.sock"},
			durationFlag("scrub-every", 7*24*time.Hour, "the `TIME` between slow scrubs, 0 for never"),
			&cli.StringFlag{Name: "cache", Value: "96MiB", DefaultText: "96MiB", Usage: "the `SIZE` of the cache in memory, at least 16MiB"},
			durationFlag("ready-timeout", 0, "tell systemd that the node is ready after this `TIME` even with no quorum, 0 for never"),
			&cli.StringFlag{Name: "log-level", Value: "info", DefaultText: "info", Usage: "log from `LEVEL` up: debug, info, warn or error"},
			&cli.BoolFlag{Name: "hold-repair", Hidden: true},
			&cli.BoolFlag{Name: checkFlag, Hidden: true},
			&cli.StringFlag{Name: "cpuprofile", Hidden: true},
		},
		Action: serve,
	}
}

func serve(c *cli.Context) (err error) {
	process, err := reexec.Begin[succession]()
	if err != nil {
		return usageError(c, "%v", err)
	}
	if err := applyEnvironment(c); err != nil {
		return usageError(c, "%v", err)
	}
	config, err := serveConfig(c)
	if err != nil {
		return usageError(c, "%v", err)
	}
	config.ScrubEvery, err = duration(c, "scrub-every")
	if err != nil {
		return err
	}
	timeout, err := duration(c, "ready-timeout")
	if err != nil {
		return err
	}
	if c.Bool(checkFlag) {
		_, err := fmt.Print(handoverAnswer)
		return err
	}
	adoptLibraries(config.Log)
	warnOfStrayVariables(c, config.Log)
	if path := c.String("cpuprofile"); path != "" {
		stop, err := startProfile(path)
		if err != nil {
			return fmt.Errorf("--cpuprofile: %w", err)
		}
		defer stop()
	}
	stops := make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGINT, syscall.SIGTERM)
	ctx, stop := until(c, syscall.SIGINT, syscall.SIGTERM)
	release := func() (signalled bool) {
		stop()
		signal.Stop(stops)
		return len(stops) > 0
	}
	defer release()
	context.AfterFunc(ctx, func() { release() })
	return (&lifecycle{process, config, timeout, make(chan chan error), release}).run(ctx)
}

func serveConfig(c *cli.Context) (config node.Config, err error) {
	var level slog.Level
	if level.UnmarshalText([]byte(c.String("log-level"))) != nil {
		return config, fmt.Errorf("there is no log level %q: use debug, info, warn or error", c.String("log-level"))
	}
	log := newLog(os.Stderr, level)
	config = node.Config{
		DataDir:      c.String("data"),
		Init:         c.Bool("init"),
		Mount:        given(c, "mount"),
		HTTP:         given(c, "http"),
		DockerPlugin: c.String("docker-plugin"),
		HoldRepair:   c.Bool("hold-repair"),
		Log:          log,
		Membership: membership.Config{
			Name:             c.String("name"),
			Listen:           c.String("listen"),
			Advertise:        c.String("advertise"),
			ForgetAdvertised: c.IsSet("advertise"),
			Segment:          c.String("segment"),
			Replace:          c.Bool("replace"),
			Release:          ownVersion().Release,
			Log:              log,
		},
	}
	if config.DataDir == "" {
		return config, errors.New("--data is empty")
	}
	config.CacheBytes, err = parseCache(c.String("cache"))
	if err != nil {
		return config, err
	}
	config.Membership.Role, err = membership.ParseRole(c.String("role"))
	if err != nil {
		return config, err
	}
	config.Token, err = tokenSource(c)
	if err != nil {
		return config, err
	}
	if c.Bool("replace") && config.Token == nil {
		return config, errors.New("--replace needs a token: add --join TOKEN")
	}
	options, err := parseMountOptions(strings.Join(c.StringSlice("o"), ","))
	if c.IsSet("o") {
		config.Options = &options
	}
	return config, err
}

// tokenSource returns nil unless the node is to join.
func tokenSource(c *cli.Context) (source func() (string, error), err error) {
	join, file := c.IsSet("join"), c.IsSet("token-file")
	switch {
	case join && file || c.Bool("init") && (join || file):
		err = errors.New("give only one of --init, --join and --token-file")
	case join:
		source = func() (string, error) { return c.String("join"), nil }
	case file:
		source = func() (string, error) {
			text, err := os.ReadFile(c.String("token-file"))
			if err != nil {
				return "", fmt.Errorf("cannot read the token (%w); save the output of `votefs token` there", err)
			}
			return value.Text(text), nil
		}
	}
	return source, err
}

func parseCache(text string) (int, error) {
	bytes, err := value.Size(text)
	if err != nil || bytes < minCacheBytes || bytes > maxCacheBytes {
		return 0, fmt.Errorf("--cache cannot be %q: give a size from 16MiB to 1TiB, such as 128MiB or 1.5GiB", text)
	}
	return int(bytes), nil
}

// printInvitation writes to standard output, to keep the token out of the log.
func printInvitation(ctx context.Context, n *node.Node) {
	if underSystemd() { // where standard output is the log too
		fmt.Println(`Started a new cluster. "votefs token" prints a token for the other machines.`)
	} else if token, err := n.Token(ctx, membership.DefaultTokenTTL); err == nil {
		fmt.Printf(`Started a new cluster. Within %.0f hours, run this on each other machine:

    votefs serve --join %s --mount /mnt/votefs

Later, "votefs token" prints a new token.
`, membership.DefaultTokenTTL.Hours(), token)
	}
}

func startProfile(path string) (stop func(), err error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return func() {
		pprof.StopCPUProfile()
		_ = file.Close()
	}, nil
}

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:        "demo",
		Usage:       "run three throwaway nodes on this machine, mounted at DIR/a, DIR/b and DIR/c",
		ArgsUsage:   "DIR",
		Description: "Example: votefs demo ./mnt",
		Action: func(c *cli.Context) error {
			ctx, stop := untilSignal(c)
			defer stop()
			return demo.Run(ctx, c.Args().First(), os.Stdout)
		},
	}
}
