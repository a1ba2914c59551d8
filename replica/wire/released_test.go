package wire

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"votefs/store/record"
)

// releasedReply is the one message with which the first release (2411c63) answers every call, by field number.
// Field 28 came later, while there was still one message.
var releasedReply = map[protoreflect.FieldNumber]string{
	1: "bool ok", 2: "fixed64 disk", 3: "uint64 promised", 4: "Point point", 5: "[]Batch intents", 6: "uint64 whole",
	7: "uint64 leading", 8: "int64 lease_ns", 9: "uint64 total_bytes", 10: "uint64 free_bytes", 11: "Facts facts",
	12: "string next", 13: "uint64 gap", 14: "[]Payload payloads", 15: "uint64 complete", 16: "uint64 incarnation",
	17: "[]Ghost ghosts", 18: "bool forked", 19: "[]string enlisted", 20: "uint64 wanted", 21: "int64 latency_ns",
	22: "string refusal", 23: "Scrubbed scrubbed", 24: "uint64 checksum_errors", 25: "[]WriteCount seen",
	26: "bool stalled", 27: "int64 rest_ns", 28: "bool abridged",
}

// releasedFields gives, for each reply, the released fields that older nodes read in it or fill in it. A field that
// has another name today is written as released=today.
var releasedFields = map[protoreflect.Name]string{
	"EmptyReply":     "",
	"ProbeReply":     "disk point leading=coordinator_epoch total_bytes free_bytes incarnation ghosts forked enlisted=followers refusal=trouble checksum_errors seen stalled",
	"PlaceReply":     "latency_ns",
	"ScrubReply":     "scrubbed",
	"PrepareReply":   "ok=granted disk promised point intents lease_ns incarnation ghosts forked seen abridged",
	"HeartbeatReply": "ok=granted disk promised total_bytes free_bytes incarnation forked stalled",
	"SurveyReply":    "ok=no_lease disk point intents total_bytes free_bytes incarnation",
	"ReadReply":      "ok=complete disk whole=data_through facts next gap complete=complete_through incarnation wanted",
	"FetchReply":     "payloads",
	"RenewReply":     "ok=granted lease_ns total_bytes free_bytes rest_ns",
	"InquireReply":   "ok=ended",
	"ChangeReply":    "refusal",
}

func typeOf(field protoreflect.FieldDescriptor) string {
	name := field.Kind().String()
	if field.Message() != nil {
		name = string(field.Message().Name())
	}
	if field.IsList() {
		return "[]" + name
	}
	return name
}

func TestRepliesKeepTheReleasedForm(t *testing.T) {
	messages := File_replica_wire_wire_proto.Messages()
	for name, fields := range releasedFields {
		for pair := range strings.FieldsSeq(fields) {
			released, today, renamed := strings.Cut(pair, "=")
			if !renamed {
				today = released
			}
			field := messages.ByName(name).Fields().ByName(protoreflect.Name(today))
			if field == nil {
				t.Errorf("%s has lost %s", name, today)
			} else if got, want := typeOf(field)+" "+released, releasedReply[field.Number()]; got != want {
				t.Errorf("field %d of %s is %q, and was released as %q", field.Number(), name, got, want)
			}
		}
	}
}

// A number that the released reply has must keep its type in every reply, since older nodes decode all as that.
func TestNoReplyGivesAReleasedNumberAnotherType(t *testing.T) {
	messages := File_replica_wire_wire_proto.Messages()
	for i := range messages.Len() {
		m := messages.Get(i)
		for j := 0; strings.HasSuffix(string(m.Name()), "Reply") && j < m.Fields().Len(); j++ {
			field := m.Fields().Get(j)
			if was, ok := releasedReply[field.Number()]; ok && !strings.HasPrefix(was, typeOf(field)+" ") {
				t.Errorf("%s is a %s, and its number was released as %q", field.FullName(), typeOf(field), was)
			}
		}
	}
}

func describe[R Reply](call Call[R]) string {
	req, empty := call.encode()
	var numbers []protoreflect.FieldNumber
	req.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, _ protoreflect.Value) bool {
		numbers = append(numbers, field.Number())
		return true
	})
	return fmt.Sprint(numbers, " ", empty.ProtoReflect().Descriptor().Name())
}

func TestCallsKeepTheirReleasedNumbers(t *testing.T) {
	for want, got := range map[string]string{
		"[1] ProbeReply":     describe(&Probe{}),
		"[2] PrepareReply":   describe(&Prepare{}),
		"[3] HeartbeatReply": describe(&Heartbeat{}),
		"[4] ReadReply":      describe(&Read{}),
		"[5] FetchReply":     describe(&Fetch{}),
		"[6] RenewReply":     describe(&Renew{}),
		"[7] InquireReply":   describe(&Inquire{}),
		"[8] SurveyReply":    describe(&Survey{}),
		"[9] EmptyReply":     describe(&Supply{}),
		"[10] ChangeReply":   describe(Change{Layout: &record.Rules{}}),
		"[11] EmptyReply":    describe(Leave{}),
		"[12] EmptyReply":    describe(Create{}),
		"[13] PlaceReply":    describe(&Place{}),
		"[14] ChangeReply":   describe(Recover{Survivors: []string{"a"}}),
		"[15] ScrubReply":    describe(&Scrub{}),
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
