package commands

import (
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/node"
)

func TestEveryFlagOfServeComesFromTheEnvironment(t *testing.T) {
	for _, flag := range serveCommand().Flags {
		name := flag.Names()[0]
		for _, variable := range variables(name) {
			t.Run(variable, func(t *testing.T) {
				t.Setenv(variable, "true")
				_, err := parse([]string{"votefs", "serve"}, func(c *cli.Context) error {
					err := applyEnvironment(c)
					if got := c.String(name); !strings.Contains(got, "true") {
						t.Errorf("%s is %q", dashed(name), got)
					}
					return err
				})
				if err != nil {
					t.Error(err)
				}
			})
		}
	}
}

func configFrom(t *testing.T, line string, environment ...string) (config node.Config, err error) {
	for _, setting := range environment {
		variable, value, _ := strings.Cut(setting, "=")
		t.Setenv(variable, value)
	}
	_, err = parse(strings.Fields("votefs serve "+line), func(c *cli.Context) (err error) {
		if err = applyEnvironment(c); err == nil {
			config, err = serveConfig(c)
		}
		return err
	})
	return config, err
}

func TestFlagsOverrideTheEnvironment(t *testing.T) {
	config, err := configFrom(t, "--init --name flag", "VOTEFS_NAME=variable", "VOTEFS_TOKEN=secret", "VOTEFS_MOUNT=", "VOTEFS_CACHE=128MiB")
	if err != nil || config.Membership.Name != "flag" || config.Token != nil || config.Mount != nil || config.CacheBytes != 128<<20 {
		t.Errorf("%+v, %v", config, err)
	}
	if os.Getenv("VOTEFS_TOKEN") != "" {
		t.Error("child processes would inherit the token")
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	for settings, want := range map[string]string{
		"VOTEFS_INIT=please":              `VOTEFS_INIT cannot be "please": use true or false`,
		"VOTEFS_INIT=true VOTEFS_TOKEN=t": "only one of",
		"VOTEFS_CACHE=15MiB":              "from 16MiB",
		"VOTEFS_CACHE=lots":               "such as 128MiB",
		"VOTEFS_LOG_LEVEL=loud":           "use debug, info",
	} {
		t.Run(settings, func(t *testing.T) {
			if _, err := configFrom(t, "", strings.Fields(settings)...); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

func TestThePackagedSettingsAllExist(t *testing.T) {
	text, err := os.ReadFile("../../../scripts/package.d/votefs.env")
	if err != nil {
		t.Fatal(err)
	}
	settings := regexp.MustCompile(`(?m)^#((\w+)=.*)$`).FindAllStringSubmatch(string(text), -1)
	var all []string
	for _, setting := range settings {
		all = append(all, setting[1])
		if !slices.ContainsFunc(serveCommand().Flags, func(f cli.Flag) bool { return slices.Contains(variables(f.Names()[0]), setting[2]) }) {
			t.Errorf("%s stands for no flag", setting[2])
		}
	}
	if config, err := configFrom(t, "", all...); err != nil || !config.Init {
		t.Errorf("with every line in force: %+v, %v", config, err)
	}
}

func TestALastingFaultIsLoggedOnce(t *testing.T) {
	for _, level := range []slog.Level{slog.LevelInfo, slog.LevelWarn} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			log := newLog(&out, level)
			complain := func(want int) {
				t.Helper()
				for range 3 {
					log.Warn("down", "node", "b")
					log.Warn("down", "node", "c")
					log.With("container", 1).Warn("down", "node", "b")
					log.Debug("chatter")
				}
				if got := strings.Count(out.String(), "msg=down"); got != want {
					t.Errorf("%d complaints, want %d:\n%s", got, want, &out)
				}
			}
			complain(3)
			log.Info("back")
			complain(6)
			time.Sleep(reminderInterval)
			complain(9)
			if strings.Contains(out.String(), "chatter") || strings.Contains(out.String(), "back") != (level == slog.LevelInfo) {
				t.Errorf("at level %v:\n%s", level, &out)
			}
		})
	}
}

func TestWhatMountPassesToItsHelper(t *testing.T) {
	got, err := parseHelperCall(strings.Fields("votefs /mnt/p -n -s -o ro,noatime,_netdev,nofail,x-systemd.requires=v,container=photos/,data=/d,wait=2,timeout=0,odd"))
	want := helperCall{
		mount: admin.MountRequest{Dir: "/mnt/p", Container: "/photos", Options: admin.MountOptions{ReadOnly: true}, Fstab: true},
		data:  "/d", wait: 2 * time.Second, nofail: true,
	}
	if err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	for line, phrase := range map[string]string{
		"votefs /m -o odd":        "unknown mount option",
		"votefs /m -o remount,ro": "mount it again",
		"votefs /m -o wait=long":  "not a length of time",
		"votefs /m -N /proc/1/ns": "another namespace",
		"/photos /m":              "container=PATH",
		"":                        "mount -t votefs votefs DIR",
	} {
		if _, err := parseHelperCall(strings.Fields(line)); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q: %v; want %s", line, err, phrase)
		}
	}
}
