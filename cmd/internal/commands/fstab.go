package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/node"
	"votefs/cmd/internal/value"
)

const (
	// mountSource is what the mount table shows. `mount -a` skips a line only if it has the same.
	mountSource = "votefs"
	// defaultWait is well within the 90 s that systemd gives a mount.
	defaultWait = 30 * time.Second
	// These are mount(8)'s exit codes.
	exitMountUsage  = 1
	exitMountFailed = 32
)

// genericOptions are meant for mount(8), or make no difference here: a mount is
// always nosuid and nodev, and reading never updates atime.
var genericOptions = strings.Fields(`defaults auto noauto _netdev user nouser users owner group comment
	suid nosuid dev nodev async nomand silent loud iversion noiversion lazytime nolazytime
	atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime allow_other default_permissions`)

// helperCall is what mount(8) asks of mount.votefs.
type helperCall struct {
	mount        admin.MountRequest
	data         string
	wait         time.Duration
	nofail, fake bool
}

// mountHelper is the program under the name mount.votefs.
func mountHelper(args []string) error {
	call, err := parseHelperCall(args)
	if err != nil {
		return exitError{text: err.Error(), code: exitMountUsage}
	}
	if call.fake {
		return nil
	}
	if err := call.run(); err != nil {
		return exitError{text: err.Error(), code: exitMountFailed}
	}
	return nil
}

func parseHelperCall(args []string) (call helperCall, err error) {
	call = helperCall{mount: admin.MountRequest{Container: "/", Fstab: true}, data: defaultData, wait: defaultWait}
	var words, options []string
	var sloppy bool
	for ; len(args) > 0; args = args[1:] {
		switch arg := args[0]; {
		case arg == "-o" && len(args) > 1:
			options, args = append(options, strings.Split(args[1], ",")...), args[1:]
		case arg == "-t" && len(args) > 1:
			args = args[1:]
		case arg == "-N":
			return call, errors.New("cannot mount in another namespace: mounts appear in that of the node")
		case strings.HasPrefix(arg, "-") && strings.Trim(arg[1:], "sfnv") == "":
			sloppy, call.fake = sloppy || strings.Contains(arg, "s"), call.fake || strings.Contains(arg, "f")
		default:
			words = append(words, arg)
		}
	}
	// mount(8) makes a path of the source if the current directory has a file of that name.
	if len(words) != 2 || filepath.Base(words[0]) != mountSource || words[1] == "" {
		return call, errors.New("use `mount -t votefs votefs DIR [-o container=PATH,data=DIR,...]`: the source is always the word votefs")
	}
	call.mount.Dir, err = filepath.Abs(words[1])
	if err != nil {
		return call, err
	}
	return call, call.takeOptions(options, sloppy)
}

func (call *helperCall) takeOptions(options []string, sloppy bool) (err error) {
	var own []string
	for _, option := range options {
		switch name, given, _ := strings.Cut(option, "="); {
		case name == "container" && given != "":
			call.mount.Container = filepath.Join("/", given)
		case name == "data" && given != "":
			call.data = given
		case name == "wait":
			call.wait, err = value.Duration(given)
			if err != nil {
				return fmt.Errorf("-o wait: %w", err)
			}
		case option == "nofail":
			call.nofail = true
		case option == "remount":
			return errors.New("a mount's options cannot change: umount it, and mount it again")
		case slices.Contains(genericOptions, name), strings.HasPrefix(strings.ToLower(name), "x-"):
		default:
			if _, err := parseMountOptions(option); err == nil || !sloppy {
				own = append(own, option)
			}
		}
	}
	call.mount.Options, err = parseMountOptions(strings.Join(own, ","))
	return err
}

func (call helperCall) run() error {
	err := call.ask(call.wait)
	if !call.nofail || !errors.Is(err, admin.ErrNoNode) {
		return err
	}
	withdraw, orderErr := node.OrderMount(call.data, call.mount)
	if orderErr != nil {
		return errors.Join(err, orderErr)
	}
	// The node may have looked for orders just before this one was left.
	if err := call.ask(0); !errors.Is(err, admin.ErrNoNode) {
		withdraw()
		return err
	}
	fmt.Fprintf(os.Stderr, "votefs: the node in %s is not up yet; it will mount %s as it starts\n", call.data, call.mount.Dir)
	return nil
}

func (call helperCall) ask(timeout time.Duration) error {
	for deadline := time.Now().Add(timeout); ; time.Sleep(50 * time.Millisecond) {
		outcome, err := admin.AddMount.Call(context.Background(), admin.Client{DataDir: call.data, NoWait: true}, call.mount)
		if !errors.Is(err, admin.ErrNoNode) {
			warn(outcome.Warnings...)
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("%w in %s; start it, or name its data directory with -o data=DIR", admin.ErrNoNode, call.data)
		}
	}
}
