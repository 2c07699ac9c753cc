// Package docs checks that the manual's links lead somewhere. It only reads files, and imports nothing of txbus.
package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const contents = "docs/README.md"

var repository = os.DirFS("../..")

var (
	codeBlock   = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	codeSpan    = regexp.MustCompile("`[^`\n]*`")
	linkTarget  = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	codeLink    = regexp.MustCompile("\\[`(\\w+)(?:\\.(\\w+))?`]\\(([^)]+\\.go)\\)")
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	pagePath    = regexp.MustCompile(`\bdocs/[\w/-]+\.md\b`)
)

var (
	// foreign is the directories that hold what is built, installed or stored, and not written.
	foreign = []string{".git", "bin", "dist", "node_modules", "txbus-data"}
	// textual is the extensions of the files that may name a page, besides the Makefile.
	textual = []string{".go", ".js", ".ts", ".json", ".html", ".md", ".sh", ".yml", ".conf", ".service", ".txt"}
)

// A link is a Markdown link within the repository: a path from the root, and perhaps the anchor of a heading there.
type link struct{ file, anchor string }

func TestLinksResolve(t *testing.T) {
	for _, page := range files(t, ".", isMarkdown) {
		for _, to := range links(t, page) {
			if _, err := fs.Stat(repository, to.file); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, to.file)
			} else if to.anchor != "" && !slices.Contains(anchors(t, to.file), to.anchor) {
				t.Errorf("%s links to #%s in %s, which has no such heading", page, to.anchor, to.file)
			}
		}
	}
}

// A link such as [`Voter.Commit`](end.go) must lead to the file that declares that type or method.
func TestLinksToCodeNameWhatIsThere(t *testing.T) {
	checked := 0
	for _, page := range files(t, "docs", isMarkdown) {
		for _, match := range codeLink.FindAllStringSubmatch(prose(t, page), -1) {
			typ, method, file := match[1], match[2], path.Join(path.Dir(page), match[3])
			declaration := `(?m)^type ` + typ + `\b`
			if method != "" {
				declaration = `(?m)^func \(\w+ \*?` + typ + `(\[\w+\])?\) ` + method + `\(`
			}
			if !regexp.MustCompile(declaration).MatchString(read(t, file)) {
				t.Errorf("%s has the link %s, but that file has no such declaration", page, match[0])
			}
			checked++
		}
	}
	if checked == 0 {
		t.Error("no page links to a declaration")
	}
}

func TestSourcesNamePagesThatExist(t *testing.T) {
	isText := func(name string) bool { return name == "Makefile" || slices.Contains(textual, path.Ext(name)) }
	for _, source := range files(t, ".", isText) {
		for _, page := range pagePath.FindAllString(read(t, source), -1) {
			if _, err := fs.Stat(repository, page); err != nil {
				t.Errorf("%s names %s, which does not exist", source, page)
			}
		}
	}
}

func TestContentsListEveryPage(t *testing.T) {
	listed := links(t, contents)
	for _, page := range files(t, "docs", isMarkdown) {
		if page != contents && !slices.Contains(listed, link{file: page}) {
			t.Errorf("%s does not list %s", contents, page)
		}
	}
}

func isMarkdown(name string) bool { return path.Ext(name) == ".md" }

// files returns the paths under a directory whose base names are wanted. There must be some.
func files(t *testing.T, dir string, wanted func(name string) bool) []string {
	t.Helper()
	var found []string
	err := fs.WalkDir(repository, dir, func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(foreign, entry.Name()):
			return fs.SkipDir
		case entry.Type().IsRegular() && wanted(entry.Name()):
			found = append(found, file)
		}
		return nil
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("found %d files under %s: %v", len(found), dir, err)
	}
	return found
}

func read(t *testing.T, file string) string {
	t.Helper()
	text, err := fs.ReadFile(repository, file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// prose returns a page without its code blocks.
func prose(t *testing.T, page string) string {
	t.Helper()
	return codeBlock.ReplaceAllString(read(t, page), "")
}

// links returns a page's links and images, but for those to other sites.
func links(t *testing.T, page string) []link {
	t.Helper()
	var found []link
	for _, match := range linkTarget.FindAllStringSubmatch(codeSpan.ReplaceAllString(prose(t, page), ""), -1) {
		file, anchor, _ := strings.Cut(match[1], "#")
		switch {
		case file == "":
			found = append(found, link{page, anchor})
		case !strings.Contains(file, "://"):
			found = append(found, link{path.Join(path.Dir(page), file), anchor})
		}
	}
	return found
}

// anchors returns those that GitHub gives a page's headings. It numbers a heading that is repeated.
func anchors(t *testing.T, page string) []string {
	t.Helper()
	var found []string
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		anchor := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		repeats := seen[anchor]
		seen[anchor]++
		if repeats > 0 {
			anchor += "-" + strconv.Itoa(repeats)
		}
		found = append(found, anchor)
	}
	return found
}
