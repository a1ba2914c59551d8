package mounttest

import (
	"fmt"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestPrograms(t *testing.T) {
	t.Parallel()
	runScenarios(t, scenario{"Git", testGit}, scenario{"Vim", testVim}, scenario{"GoBuild", testGoBuild})
}

// requireGo is for tests that use Go's compiler or its sources.
func requireGo(t *testing.T) {
	if testing.Short() {
		t.Skip("too much work for -short")
	}
	harness.RequirePrograms(t, "go")
}

func testGit(t *testing.T, p pair) {
	requireGo(t)
	harness.RequirePrograms(t, "git")
	git := func(dir, script string) string {
		t.Helper()
		return sh(t, dir, `export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_NAME=Test GIT_COMMITTER_NAME=Test EMAIL=test@example.com; `+script)
	}
	origin := t.TempDir()
	git(origin, `cp -r "$(go env GOROOT)/src/go/" .; chmod -R u+w .; git init -qb main; git add .; git commit -qm first`)

	git(p.a, "git clone -q "+origin+" one")
	git(p.b, "git -C one gc -q; git clone -q one two")
	git(p.a, "git -C one fsck --full --strict")
	for round := range 3 {
		git(p.a, fmt.Sprintf("cd one; git pull -q ../two main; echo a%d >> log; git add log; git commit -qm a", round))
		git(p.b, fmt.Sprintf("cd two; git pull -q ../one main; echo b%d >> log; git commit -qam b", round))
	}
	git(p.b, "cd one; git pull -q ../two main; git gc -q --prune=now")
	if dirty := git(p.a, "for d in one two; do git -C $d fsck --full --no-dangling; git -C $d status -s; done"); dirty != "" {
		t.Errorf("git reports:\n%s", dirty)
	}
	wantText(t, p.join("one/log").a, "a0\nb0\na1\nb1\na2\nb2\n")
}

func testVim(t *testing.T, p pair) {
	harness.RequirePrograms(t, "vim")
	file := p.join("notes")
	// Vim saves either by renaming the old file away or by overwriting it.
	for _, backupcopy := range []string{"no", "yes"} {
		write(t, file.a, "the old text\n")
		wantText(t, file.a, "the old text\n")
		sh(t, p.b, "vim -N -u NONE -i NONE -es -c 'set writebackup backupskip= backupcopy="+backupcopy+"' -c s/old/new/ -c wq notes")
		wantText(t, file.a, "the new text\n")
		if names := sh(t, p.a, "ls -A"); names != "notes" {
			t.Errorf("the directory holds %q", names)
		}
	}
}

func testGoBuild(t *testing.T, p pair) {
	requireGo(t)
	write(t, p.join("go.mod").a, "module hello\n")
	for _, greeting := range []string{"hello", "howdy"} {
		write(t, p.join("main.go").b, fmt.Sprintf("package main\n\nfunc main() { println(%q) }\n", greeting))
		sh(t, p.a, "go build -buildvcs=false")
		if got := sh(t, p.b, "./hello"); got != greeting {
			t.Errorf("the program said %q, want %q", got, greeting)
		}
	}
}
