// Package docstest checks that the manual's links lead somewhere, and that the code which it names exists.
package docstest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const root = "../../.."

func read(path string) string {
	text, _ := os.ReadFile(filepath.Join(root, path))
	return string(text)
}

func exists(path string) bool {
	_, err := os.Stat(filepath.Join(root, path))
	return err == nil
}

// glob returns paths from the root.
func glob(t *testing.T, patterns ...string) (paths []string) {
	for _, pattern := range patterns {
		found, _ := filepath.Glob(filepath.Join(root, pattern))
		for _, path := range found {
			paths = append(paths, strings.TrimPrefix(path, root+"/"))
		}
	}
	if len(paths) == 0 {
		t.Fatalf("nothing matches %v", patterns)
	}
	return paths
}

func pages(t *testing.T) []string { return glob(t, "README.md", "docs/*.md", "docs/*/*.md") }

func goFiles(t *testing.T, name string) []string {
	return glob(t, "*/"+name, "*/*/"+name, "*/*/*/"+name, "*/*/*/*/"+name, "*/*/*/*/*/"+name)
}

func hasAnchor(page, anchor string) bool {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(read(page), -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		if strings.ReplaceAll(words, " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range pages(t) {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(read(page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if !exists(target) || link[2] != "" && !hasAnchor(target, link[2]) {
				t.Errorf("%s: %s leads nowhere", page, link[0])
			}
		}
	}
}

// A path in backquotes may be followed by names that its file declares.
func TestNamedCodeExists(t *testing.T) {
	mention := regexp.MustCompile("`((?:cmd|fs|replica|membership|boot|store|scripts)/[\\w./-]+)`((?:,? `\\w+`)*)")
	for _, page := range pages(t) {
		for _, m := range mention.FindAllStringSubmatch(read(page), -1) {
			if !exists(m[1]) {
				t.Errorf("%s: there is no %s", page, m[1])
			} else if strings.HasSuffix(m[1], ".go") {
				for _, name := range regexp.MustCompile(`\w+`).FindAllString(m[2], -1) {
					if !regexp.MustCompile(`(?m)^(func (\(.*?\) )?|type )` + name + `\b`).MatchString(read(m[1])) {
						t.Errorf("%s: %s does not declare %s", page, m[1], name)
					}
				}
			}
		}
	}
}

// A test's name may be cut short with an ellipsis.
func TestNamedTestsExist(t *testing.T) {
	var all strings.Builder
	for _, file := range goFiles(t, "*_test.go") {
		all.WriteString(read(file))
	}
	for _, page := range pages(t) {
		for _, m := range regexp.MustCompile(`\b((?:Test|Fuzz)[A-Z]\w*)(…?)`).FindAllStringSubmatch(read(page), -1) {
			declaration := "func " + m[1]
			if m[2] == "" {
				declaration += "("
			}
			if !strings.Contains(all.String(), declaration) {
				t.Errorf("%s: there is no %s", page, m[0])
			}
		}
	}
}

func TestTheArchitectureListsEveryPackage(t *testing.T) {
	page, listed := read("docs/internals/architecture.md"), map[string]bool{}
	for _, file := range goFiles(t, "*.go") {
		dir := filepath.Dir(file)
		if !listed[dir] && !strings.Contains(dir, "/testdata/") && !strings.Contains(page, "`"+dir+"`") {
			t.Errorf("it omits %s", dir)
		}
		listed[dir] = true
	}
}
