// Package limits holds docs/limits.md to the code.
package limits

import (
	"go/ast"
	"go/constant"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// standard has the constants of the standard library that limits are written with.
var standard = strings.NewReplacer(
	"time.Millisecond", "1e6", "time.Second", "1e9", "time.Minute", "60e9", "time.Hour", "3600e9", "math.MaxUint16", "65535")

// numbersIn returns, for each constant expression in node, the ways to write its value.
func numbersIn(node ast.Node) (numbers [][]string) {
	ast.Inspect(node, func(node ast.Node) bool {
		expr, ok := node.(ast.Expr)
		if !ok {
			return true
		}
		text := types.ExprString(expr)
		result, err := types.Eval(token.NewFileSet(), nil, token.NoPos, standard.Replace(text))
		if err != nil || result.Value == nil || constant.ToInt(result.Value).Kind() != constant.Int {
			return true
		}
		value, _ := constant.Int64Val(constant.ToInt(result.Value))
		units := map[string]float64{"": 1, " KiB": 1 << 10, " MiB": 1 << 20, " GiB": 1 << 30}
		if strings.Contains(text, "time.") {
			units = map[string]float64{" ms": 1e6, " s": 1e9, " min": 60e9, " h": 3600e9, " days": 86400e9}
		}
		var ways []string
		for unit, size := range units {
			ways = append(ways, regexp.QuoteMeta(strconv.FormatFloat(float64(value)/size, 'f', -1, 64)+unit))
		}
		numbers = append(numbers, ways)
		return false
	})
	return numbers
}

// valuesIn returns what a package's constants, variables and fields are set to, by their names.
func valuesIn(t *testing.T, dir string) map[string][]ast.Expr {
	values := map[string][]ast.Expr{}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.go"))
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.ValueSpec:
				for i, value := range node.Values {
					values[node.Names[i].Name] = append(values[node.Names[i].Name], value)
				}
			case *ast.KeyValueExpr:
				key := types.ExprString(node.Key)
				values[key] = append(values[key], node.Value)
			}
		}
	}
	return values
}

func TestThePageHasTheNumbersOfTheCode(t *testing.T) {
	page, err := os.ReadFile("../../docs/limits.md")
	if err != nil {
		t.Fatal(err)
	}
	rows := regexp.MustCompile(`(?m)^(\|.*)<!--(.*)-->`).FindAllStringSubmatch(string(page), -1)
	if len(rows) == 0 {
		t.Fatal("no row names a constant")
	}
	packages := map[string]map[string][]ast.Expr{}
	for _, row := range rows {
		for source := range strings.FieldsSeq(row[2]) {
			dir, name, _ := strings.Cut(source, ".")
			if !strings.Contains(dir, "/") {
				dir = "internal/" + dir
			}
			if packages[dir] == nil {
				packages[dir] = valuesIn(t, "../../"+dir)
			}
			var numbers [][]string
			for _, value := range packages[dir][name] {
				numbers = append(numbers, numbersIn(value)...)
			}
			if len(numbers) == 0 {
				t.Errorf("docs/limits.md names %s, which sets no number", source)
			}
			for _, ways := range numbers {
				if !regexp.MustCompile(` (` + strings.Join(ways, "|") + `)[ ;]`).MatchString(strings.ReplaceAll(row[1], ",", "")) {
					t.Errorf("%s is %s, but docs/limits.md has %s", source, strings.Join(ways, " or "), row[1])
				}
			}
		}
	}
}
