package sim

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// machines is the code that the seeds run, and runners what connects that to NATS.
var (
	machines = []string{"branch", "coord", "bus", "internal/session", "internal/node", "internal/txntable", "internal/freelist", "internal/limits"}
	runners  = []string{"branch/internal/stream", "branch/internal/monitor", "internal/node/runner.go", "internal/node/spool.go", "internal/node/inspect.go"}
)

// fixed is the constants that need not be thresholds, by the reason.
var fixed = map[string]string{
	"seeds shrink the setting that it is the default or a share of": `branch.defaultKeyMemory branch.defaultSnapshotAfter
		branch.defaultSnapshotMemory branch.defaultMaxBacklog branch.keysWarning branch.backlogShare branch.nameShare
		coord.defaultMaxOpen journal.checkpointAt journal.nearlyFull journal.growthLimit journal.voteLimit journal.expiryLimit node.UsualPayload`,
	"seeds cross it as it is, or ask for less": `feed.defaultEntries journal.leastEntry node.leastGuess session.idleTicks
		bus.MinPayload limits.ScanPage`,
	"a threshold stands for it": `bus.MaxReadBytes numbered.pageSlots store.segmentSlips`,
	"it is what something counts for": `books.change books.rowCost books.changeBytes feed.lineBytes feed.commitBytes feed.changeBytes
		feed.jumpBytes feed.HoldBytes feed.expiryBytes
		feed.closureBytes feed.messageMemory journal.stepBytes journal.storeOverhead outbox.parcelBytes outbox.eventBytes outbox.storeBytes
		outbox.putBytes outbox.routeBytes
		relay.headers store.listedBytes store.nodeBytes store.closedBytes store.valueBytes store.ReceiptBytes store.segmentBytes
		branch.entryMargin branch.nameBytes coord.opMemory bus.pieceCost bus.envelopeBytes bus.valueOverhead
		limits.ItemMemory branch.entryMemory branch.usualEntries`,
	"only bad input is past it": `branch.leastMaxBytes branch.lastStart coord.maxLabelBytes bus.maxFrameBytes bus.maxMessages
		bus.keptHeaderBytes bus.maxMemoBytes bus.maxEntries bus.MaxNameBytes bus.MaxTextBytes bus.MaxOps bus.MaxWriteBytes
		bus.maxBranchBytes bus.maxPrefixBytes`,
	"it shortens a text for people": `bus.headerBytes bus.contentItems bus.contentBytes node.maxComplaints node.stackBytes`,
	"it is no size":                 `feed.stateFields feed.format2Fields record.longChangeFields store.dueStep node.FirstMemoryEpoch`,
}

// A size that is a constant is one that no seed can cross.
func TestEverySizeIsAThreshold(t *testing.T) {
	reasons, found := map[string]string{}, map[string]bool{}
	for reason, names := range fixed {
		for name := range strings.FieldsSeq(names) {
			reasons[name] = reason
		}
	}
	for _, dir := range machines {
		err := filepath.WalkDir(filepath.Join("../..", dir), func(path string, _ fs.DirEntry, err error) error {
			isRunner := slices.ContainsFunc(runners, func(runner string) bool { return strings.Contains(filepath.ToSlash(path), runner) })
			if err != nil || isRunner || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
			if err != nil {
				return err
			}
			for _, name := range sizesIn(file) {
				name = file.Name.Name + "." + name
				if found[name] = true; reasons[name] == "" {
					t.Errorf("%s is a constant: make it a threshold, or list it in fixed", name)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	for name := range reasons {
		if !found[name] {
			t.Errorf("fixed lists %s, which is gone", name)
		}
	}
}

// sizesIn returns the constants that are plain numbers above 8. A seed's dozen keys cross the smaller ones as they are.
func sizesIn(file *ast.File) (names []string) {
	ast.Inspect(file, func(n ast.Node) bool {
		decl, ok := n.(*ast.GenDecl)
		if !ok || decl.Tok != token.CONST {
			return true
		}
		for _, spec := range decl.Specs {
			values := spec.(*ast.ValueSpec)
			for i, value := range values.Values {
				if isLarge(value) {
					names = append(names, values.Names[i].Name)
				}
			}
		}
		return false
	})
	return names
}

func isLarge(e ast.Expr) bool {
	switch e := e.(type) {
	case *ast.BasicLit:
		return e.Kind == token.INT && (len(e.Value) > 1 || e.Value == "9")
	case *ast.BinaryExpr:
		_, left := e.X.(*ast.BasicLit)
		_, right := e.Y.(*ast.BasicLit)
		return left && right
	}
	return false
}
