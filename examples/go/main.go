// Plans a two-hour job on a stored grid. To generate the stubs and run it, from this folder:
//
//	protoc -I ../../protos --go_out=module=lowtide:. --go-grpc_out=module=lowtide:. ../../protos/lowtide/v1/*.proto
//	go mod init lowtide && go mod tidy
//	go run . 127.0.0.1:50050 DE
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	lowtidev1 "lowtide/v1"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("give a gateway's HOST:PORT, and one or more grids")
	}
	connection, err := grpc.Dial(os.Args[1], grpc.WithInsecure())
	if err != nil {
		log.Fatal(err)
	}
	defer connection.Close()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if token := os.Getenv("LOWTIDE_TOKEN"); token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}
	job := &lowtidev1.JobSpec{
		Grids:    os.Args[2:],
		Duration: durationpb.New(2 * time.Hour),
		Deadline: &lowtidev1.JobSpec_Within{Within: durationpb.New(24 * time.Hour)},
	}
	answer, err := lowtidev1.NewGatewayServiceClient(connection).Schedule(ctx, &lowtidev1.ScheduleRequest{Job: job})
	if err != nil {
		log.Fatal(err)
	}
	plan := answer.Schedule.Plan
	start := plan.Slots[0].StartTime.AsTime().Format(time.RFC3339)
	fmt.Printf("Run on %s at %s: %.1f %s\n", plan.Grid, start, plan.MeanIntensity, answer.Schedule.Unit)
}
