package jsontxn

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/txbus/txbus/internal/testkit/schematest"
)

// withNulls adds to an object, as null, each of the fields that it lacks.
func withNulls(t *testing.T, text string, fields fieldSet) string {
	t.Helper()
	var members map[string]json.RawMessage
	if err := json.Unmarshal([]byte(text), &members); err != nil {
		t.Fatal(err)
	}
	for f := range fieldCount {
		if _, has := members[fieldNames[f]]; fields.has(f) && !has {
			members[fieldNames[f]] = json.RawMessage("null")
		}
	}
	filled, err := json.Marshal(members)
	if err != nil {
		t.Fatal(err)
	}
	return string(filled)
}

// The reservation of a request's idempotency key is among its operations, and has their digest.
func TestANullIsAnAbsence(t *testing.T) {
	const publish = `{"once":"A.k","ops":[{"op":"publish","subject":"s","text":""`
	all := requestFields | setOf(fieldEach)
	plain := map[string]string{
		publish + `,"headers":{"A":null,"B":"1","C":null,"Nats-X":null}}]}`: publish + `,"headers":{"B":"1"}}]}`,
		publish + `,"headers":{"A":null}}]}`:                                publish + `}]}`,
		withNulls(t, `{"ops":[]}`, all):                                     `{"ops":[]}`,
	}
	for fields := range goodOps {
		bare := `{"once":"A.k","ops":[{` + fields + `}]}`
		filled := withNulls(t, `{"once":"A.k","ops":[`+withNulls(t, "{"+fields+"}", opFields)+`]}`, all)
		plain[filled], plain[withNulls(t, each(filled), all)] = bare, each(bare)
	}
	var r Reader
	for filled, bare := range plain {
		want, wantBatch, _ := r.Read([]byte(bare))
		got, batch, refusal := r.Read([]byte(filled))
		switch {
		case refusal != nil:
			t.Errorf("%s: %+v", filled, refusal.Error)
		case batch != wantBatch || !reflect.DeepEqual(got, want):
			t.Errorf("%s is read as %+v, and without its nulls as %+v", filled, got, want)
		}
		if err := schematest.Request([]byte(filled)); err != nil {
			t.Errorf("%s: %v", filled, err)
		}
	}
}
