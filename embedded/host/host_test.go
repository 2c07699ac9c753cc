package host

import (
	"reflect"
	"testing"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/coord"
)

// A setting that is added to both Configs would otherwise reach only the branches.
func TestACoordinatorGetsEveryFieldThatABranchHasToo(t *testing.T) {
	for field := range reflect.TypeFor[coord.Config]().Fields() {
		var b branch.Config
		given := reflect.ValueOf(&b).Elem().FieldByName(field.Name)
		switch {
		case !given.IsValid():
			continue
		case given.CanInt():
			given.SetInt(1)
		case given.CanUint():
			given.SetUint(1)
		case given.Kind() == reflect.Bool:
			given.SetBool(true)
		case given.Kind() == reflect.String:
			given.SetString("x")
		default:
			given.Set(reflect.New(field.Type.Elem()))
		}
		if got := reflect.ValueOf(*CoordinatorFor(&b)).FieldByName(field.Name); !got.Equal(given) {
			t.Errorf("%s is %v, and the branch has %v", field.Name, got, given)
		}
	}
}
